import { RdmaError, toRdmaError } from '../../base/errors.js';

export function endedError(rank: number, onPurpose: boolean): RdmaError {
  if (onPurpose) return new RdmaError('ERR_CLOSED', `Rank ${rank} has closed its world.`, { rank });
  return new RdmaError(
    'ERR_RANK_FAILED',
    `Rank ${rank} has died, or has dropped its link to us. Its own output may say why.`,
    { rank },
  );
}

export function connectError(rank: number, name: string, thrown: unknown): RdmaError {
  const { message, errno, verb } = toRdmaError(thrown);
  return new RdmaError(
    'ERR_RANK_FAILED',
    `Rank ${rank} cannot be reached at the socket @${name} (${message}). It has died, or else it runs as another user ` +
      "or in another network namespace, and then needs the transport 'verbs'.",
    { rank, errno, verb },
  );
}

export function spoiledError(rank: number): RdmaError {
  return new RdmaError('ERR_DETACHED', `Rank ${rank} detached its buffer before its send had settled.`, { rank });
}
