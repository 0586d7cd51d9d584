import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { recogniseStart } from '../../dist/mpi/pmi/find-launcher.js';
import { hostsByName, parseProcessMapping } from '../../dist/mpi/pmi/hosts.js';
import { missingRanksError } from '../../dist/mpi/pmi/launcher.js';
import { decodeValue, encodeValue, formatLine, MAX_LINE, PmiReader, parseLine } from '../../dist/mpi/pmi/pmi-wire.js';

const SEEDED = { seed: 4, numRuns: 300 };
const coded = (code, text = '') => expect.objectContaining({ code, message: expect.stringContaining(text) });

describe('PMI-1 lines', () => {
  test('any card arrives whole, wherever the stream is cut', () => {
    const cards = fc.array(fc.string({ unit: 'binary-ascii', maxLength: 600, size: 'max' }), { maxLength: 3 });
    const property = fc.property(cards, fc.nat(), (sent, cut) => {
      const stream = sent.map((card) => formatLine('put', { value: encodeValue(card) })).join('');
      const at = cut % (stream.length + 1);
      const reader = new PmiReader();
      const messages = [...reader.read(stream.slice(0, at)), ...reader.read(stream.slice(at))];
      expect(messages.map((message) => decodeValue(message.get('value')))).toEqual(sent);
      for (const card of sent) expect(encodeValue(card)).toMatch(/^[\w-]{1,801}$/);
    });
    fc.assert(property, SEEDED);
  });

  test('noise is a message with a command, or ERR_PROTOCOL', () => {
    const noise = fc.array(fc.constantFrom('cmd=', 'msg=', 'a', '=', ' ', '\n', '\0', 'é', '__proto__'));
    const property = fc.property(noise, (parts) => {
      let messages = [];
      try {
        messages = new PmiReader().read(`cmd=${parts.join('')}\n`);
      } catch (error) {
        expect(error).toEqual(coded('ERR_PROTOCOL'));
      }
      for (const message of messages) expect(message.get('cmd')).toMatch(/^\S+$/);
    });
    fc.assert(property, SEEDED);
  });

  test('a message may hold spaces, and a value an equals sign', () => {
    expect(Object.fromEntries(parseLine('cmd=x  msg=no such key value=a=b '))).toEqual({
      cmd: 'x',
      msg: 'no such key',
      value: 'a=b',
    });
  });

  test.each(['', 'rc=0', 'cmd=', 'cmd=a b', 'cmd=a =b', 'cmd=a cmd=b', 'cmd=a\r'])('%j is refused', (line) => {
    expect(() => parseLine(line)).toThrow(coded('ERR_PROTOCOL'));
  });

  test('an endless line, a foreign value and a value with a newline are refused', () => {
    const reader = new PmiReader();
    reader.read('a'.repeat(MAX_LINE));
    expect(() => reader.read('a')).toThrow(coded('ERR_PROTOCOL', 'longer'));
    expect(() => decodeValue('b!!')).toThrow(coded('ERR_PROTOCOL'));
    expect(() => formatLine('put', { value: 'a\ncmd=abort' })).toThrow(coded('ERR_PROTOCOL'));
  });
});

describe('hosts', () => {
  test.each([
    ['(vector,(0,2,2))', [0, 0, 1, 1]],
    ['(vector,(0,2,1))', [0, 1, 0, 1, 0]],
    ['(vector,(0,1,3),(1,2,1))', [0, 0, 0, 1, 2, 0]],
    ['(vector,(0,0,3),(4,1,1))', [4, 4]],
  ])('%s', (mapping, hosts) => {
    const hostOf = parseProcessMapping(mapping);
    expect(hosts.map((_, rank) => hostOf(rank))).toEqual(hosts);
  });

  test.each(['', '(vector)', '(vector,(0,0,0))', '(vector,(0,-1,2))', '(vector,(0,1,1)'])(
    '%j is no mapping',
    (text) => {
      expect(parseProcessMapping(text)).toBeUndefined();
    },
  );

  test('equal names get equal numbers', () => {
    expect([0, 1, 2].map(hostsByName(['b', 'a', 'b']))).toEqual([0, 1, 0]);
  });
});

describe('the environment', () => {
  const start = (env) => recogniseStart(env, (fd) => fd === 5);
  const pmi = { PMI_FD: '5', PMI_RANK: '1', PMI_SIZE: '2' };
  const step = { SLURM_PROCID: '0', SLURM_STEP_NUM_TASKS: '4' };

  test.each([
    [{}, 'none'],
    [{ SLURM_PROCID: '0', SLURM_NTASKS: '4' }, 'none'],
    [{ ...step, SLURM_STEP_NUM_TASKS: '1' }, 'none'],
    [{ ...step, PREREG_RANK_PID: '77' }, 'none'],
    [{ ...step, ...pmi, PMIX_NAMESPACE: 'outer' }, 'pmi'],
    [{ ...pmi, PMI_FD: '6', PMIX_NAMESPACE: 'inner' }, 'pmix'],
  ])('%j is %s', (env, protocol) => {
    expect(start(env).protocol).toBe(protocol);
  });

  test.each([
    [step, '--mpi=pmi2'],
    [{ PMI_PORT: 'localhost:1' }, '-pmi-port'],
    [{ OMPI_COMM_WORLD_RANK: '0', OMPI_COMM_WORLD_SIZE: '2' }, 'without PMIx'],
    [{ PMI_RANK: '0', PMI_SIZE: '2' }, 'no PMI_FD'],
    [{ ...pmi, PMI_FD: '6' }, 'did not inherit'],
    [{ ...pmi, PMI_RANK: '2' }, 'PMI_RANK'],
    [{ ...pmi, PMI_SIZE: '1e3' }, 'PMI_SIZE'],
  ])('%j is refused', (env, text) => {
    expect(() => start(env)).toThrow(coded('ERR_LAUNCHER', text));
  });
});

test('the missing-rank check names a bounded number of ranks, or says why it names none', async () => {
  expect(await missingRanksError({ rank: 0, size: 900 }, 5, async (rank) => rank < 3)).toEqual(
    coded('ERR_TIMEOUT', '17, 18 and more of 900'),
  );
  expect(await missingRanksError({ rank: 0, size: 4 }, 5, undefined)).toEqual(coded('ERR_TIMEOUT', 'cannot tell'));
  expect(await missingRanksError({ rank: 0, size: 4 }, 5, () => Promise.reject(new Error('gone')))).toEqual(
    coded('ERR_TIMEOUT', 'cannot tell'),
  );
  expect(await missingRanksError({ rank: 0, size: 5000 }, 5, undefined)).toEqual(coded('ERR_TIMEOUT', 'up to 1024'));
});
