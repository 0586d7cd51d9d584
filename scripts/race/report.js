// The tables that a race prints.
import { formatSize, MiB } from '../../dist/base/size.js';
import { formatRatio, formatTable, formatTime } from '../../dist/bench/table.js';
import { fastestOf, PEERS, ratioOf, seriesOf, spreadOf } from './figures.js';
import { LIMIT, ORDINARY, POOL } from './names.js';
import { formatShare, judge } from './targets.js';

export const LEGEND = `Times: the median of the rounds' medians, ± half their range. A peer's is that of its fastest setting.
speed: how many times as fast as the faster peer we are; below 1 we lose. of limit: pool arrays' time over the limit's.
Ratios are medians of the rounds' ratios. The limit bounds large sizes only: at small ones its barriers dominate.`;

const timeCell = (series) =>
  series === undefined ? '-' : `${formatTime(series.ns)} ${`±${Math.round(100 * spreadOf(series))}%`.padStart(4)}`;
const ratioCell = (ratio) => (ratio === undefined ? '-' : formatRatio(ratio));

function timeTable(records, suite) {
  const present = (names) => names.filter((name) => records.some(({ contender }) => contender === name));
  const [ours, peers, limits] = [[POOL, ORDINARY], PEERS, [LIMIT]].map(present);
  const contenders = [...ours, ...peers, ...limits];
  const sizes = [...new Set(records.flatMap(({ bytes }) => bytes ?? []))].sort((a, b) => a - b);
  const rows = sizes.map((bytes) => {
    const of = (contender) => seriesOf(records, suite, bytes, contender);
    const peer = fastestOf(records, suite, bytes, peers);
    return [
      formatSize(bytes),
      ...contenders.map((contender) => timeCell(of(contender))),
      ...ours.map((contender) => ratioCell(ratioOf(peer, of(contender)))),
      ...limits.map((contender) => ratioCell(ratioOf(of(POOL), of(contender)))),
      peer === undefined ? '-' : [peer.contender, peer.setting].filter(Boolean).join(': '),
    ];
  });
  const speeds = ours.map((name) => `${name.split(' ')[0]} speed`);
  return formatTable([['size', ...contenders, ...speeds, ...limits.map(() => 'of limit'), 'faster peer'], ...rows]);
}

function memoryTable({ messages, ranks }) {
  const mebibytes = (bytes) => `${(bytes / MiB).toFixed(1)} MiB`;
  const rows = ranks.map(({ warming, resident, waitsIn, idleShare }, rank) => [
    String(rank),
    ...[warming[0], resident[0], resident.at(-1), Math.max(...resident)].map(mebibytes),
    waitsIn,
    formatShare(idleShare),
  ]);
  const after = `${messages.toLocaleString('en-US')} messages later`;
  return formatTable([['rank', 'resident at first', 'once warm', after, 'peak', 'idle in', 'of a core'], ...rows]);
}

export function formatSuite(allRecords, suite) {
  const records = allRecords.filter((record) => record.suite === suite);
  const failed = records.filter(({ failure }) => failure !== undefined);
  const lines = failed.map(
    ({ contender, setting, failure }) => `FAILED: ${contender}${setting ? ` (${setting})` : ''}: ${failure}`,
  );
  if (failed.length < records.length) {
    lines.unshift(suite === 'memory' ? memoryTable(records[0]) : timeTable(records, suite));
  }
  return lines.join('\n');
}

export function formatTargets(records) {
  const rows = judge(records).map(({ work, wanted, measured, verdict }) => [work, wanted, measured, verdict]);
  return formatTable([['work', 'target, for pool arrays', 'measured', ''], ...rows]);
}
