import { afterEach, expect, test, vi } from 'vitest';
import { core } from '../../dist/base/core-addon.js';
import { serveEvents } from '../../dist/base/event-loop.js';
import { PortWatch, portFault, reactionTo } from '../../dist/verbs/events.js';
import { gidBytes } from '../../dist/verbs/gid.js';

// In the order of ibv_event_type, with the reaction if the subject is our port's number, another number, and 0.
const QUEUE_PAIR = ['fail-queue-pair', 'fail-queue-pair', 'fail-transports'];
const PORT = ['check-port', 'ignore', 'ignore'];
const always = (reaction) => [reaction, reaction, reaction];
const EVENTS = Object.entries({
  CQ_ERR: ['fail-completion-queue', 'fail-completion-queue', 'fail-transports'],
  QP_FATAL: QUEUE_PAIR,
  QP_REQ_ERR: QUEUE_PAIR,
  QP_ACCESS_ERR: QUEUE_PAIR,
  COMM_EST: always('ignore'),
  SQ_DRAINED: always('ignore'),
  PATH_MIG: always('ignore'),
  PATH_MIG_ERR: always('ignore'),
  DEVICE_FATAL: always('fail-device'),
  PORT_ACTIVE: PORT,
  PORT_ERR: PORT,
  LID_CHANGE: PORT,
  PKEY_CHANGE: always('ignore'),
  SM_CHANGE: always('ignore'),
  SRQ_ERR: always('fail-transports'),
  SRQ_LIMIT_REACHED: always('ignore'),
  QP_LAST_WQE_REACHED: always('ignore'),
  CLIENT_REREGISTER: always('ignore'),
  GID_CHANGE: PORT,
  WQ_FATAL: always('ignore'),
  'a later addition': always('ignore'),
});
const GID = '::ffff:192.0.2.1';
const [DOWN, ACTIVE] = [1, 4];

afterEach(() => vi.restoreAllMocks());

test.each(EVENTS.map(([name, reactions], type) => [name, reactions, type]))('%s calls for %j', (_, reactions, type) => {
  expect([1, 2, 0].map((subject) => reactionTo({ type, subject }, 1))).toEqual(reactions);
});

test.each([
  ['ethernet', ACTIVE, 9, GID, undefined],
  ['ethernet', DOWN, 7, GID, 'is down'],
  ['ethernet', ACTIVE, 7, undefined, `has lost its GID ${GID}`],
  ['ethernet', ACTIVE, 7, '::ffff:192.0.2.9', `has lost its GID ${GID}`],
  ['infiniband', ACTIVE, 7, GID, undefined],
  ['infiniband', 2, 7, GID, 'is down'],
  ['infiniband', ACTIVE, 9, GID, 'has lost its LID 7'],
])('the fault of an %s port in state %i with LID %i and GID %s: %s', (linkLayer, state, lid, gid, fault) => {
  expect(portFault({ linkLayer, lid: 7, gid: GID }, { state, lid }, gid)).toBe(fault);
});

test('an outage counts only once it has lasted 8 s, and then for as long as it lasts', () => {
  const { clock } = core();
  vi.spyOn(core(), 'readClock').mockImplementation(() => {});
  clock[0] = 1;
  const port = {};
  const context = { queryPort: () => port, queryGid: () => ({ raw: gidBytes(GID) }) };
  const onLost = vi.fn();
  const watch = new PortWatch(context, { name: 'rxe0', port: 1, linkLayer: 'ethernet', gid: GID }, onLost);
  const lossesAfter = (state, ms) => {
    port.state = state;
    watch.check();
    clock[0] += ms;
    serveEvents(0);
    return onLost.mock.calls.length;
  };
  const steps = [
    [DOWN, 7999],
    [ACTIVE, 0],
    [DOWN, 7999],
    [DOWN, 1],
    [DOWN, 8000],
    [ACTIVE, 60_000],
  ];
  expect(steps.map((step) => lossesAfter(...step))).toEqual([0, 0, 0, 1, 2, 2]);
  expect(onLost.mock.calls[0][0].code).toBe('ERR_PEER_UNREACHABLE');
});
