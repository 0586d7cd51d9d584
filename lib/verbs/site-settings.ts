// What a site says about its network through the environment, so that programs need not.
import { invalid } from '../base/arguments.js';
import { failureTimeoutOf } from '../base/failure-timeout.js';
import { parseSubnet, type Subnet } from '../base/subnet.js';
import { MAX_INLINE } from './inline-size.js';

export const LAST_PORT = 255;
/** The top bit of a partition key marks full membership, and the rest names the partition. */
export const FULL_MEMBER = 0x8000;
export const PARTITION_BITS = 0x7fff;

export const SITE_VARIABLES: readonly string[] = [
  'PREREG_DEVICE',
  'PREREG_TRAFFIC_CLASS',
  'PREREG_SERVICE_LEVEL',
  'PREREG_GID_INDEX',
  'PREREG_SUBNET',
  'PREREG_PKEY',
  'PREREG_MAX_INLINE',
  'PREREG_RELAXED_ORDERING',
  'PREREG_FAILURE_TIMEOUT',
];

/** An entry of `PREREG_DEVICE`. */
export interface NamedPort {
  readonly name: string;
  readonly port: number | undefined;
}

/** Each is undefined if its variable is unset or empty. */
export interface SiteSettings {
  readonly trafficClass: number | undefined;
  readonly serviceLevel: number | undefined;
  readonly gidIndex: number | undefined;
  readonly subnet: Subnet | undefined;
  /** Without the membership bit. */
  readonly partition: number | undefined;
  readonly maxInline: number | undefined;
  readonly relaxedOrdering: boolean | undefined;
  readonly failureTimeoutMs: number | undefined;
}

export function parseDeviceList(text: string | undefined): NamedPort[] | undefined {
  if (!text) return undefined;
  return text.split(',').map((entry) => {
    const [, name, port] = /^([^:\s]+)(?::([1-9]\d{0,2}))?$/.exec(entry) ?? [];
    if (name === undefined || Number(port) > LAST_PORT) {
      throw invalid('PREREG_DEVICE', "devices with optional ports, such as 'mlx5_0' or 'mlx5_0:1,mlx5_1:1',", text);
    }
    return { name, port: port === undefined ? undefined : Number(port) };
  });
}

export function formatPartition(pkey: number): string {
  return `0x${pkey.toString(16).padStart(4, '0')}`;
}

function numberOf(text: string): number {
  return /^(\d{1,5}|0x[\da-f]{1,4})$/i.test(text) ? Number(text) : Number.NaN;
}

function parsePartition(text: string): number {
  const pkey = numberOf(text);
  if (pkey <= 0xffff && (pkey & PARTITION_BITS) !== 0) return pkey & PARTITION_BITS;
  throw invalid('PREREG_PKEY', 'a partition key from 0x0001 to 0xffff, other than 0x8000,', text);
}

/** It refuses a bad value by its variable's name. */
export function readSiteSettings(env: NodeJS.ProcessEnv): SiteSettings {
  const upTo = (name: string, most: number): number | undefined => {
    const text = env[name];
    if (!text) return undefined;
    if (numberOf(text) <= most) return numberOf(text);
    throw invalid(name, most === 1 ? '0 or 1' : `an integer from 0 to ${most}`, text);
  };
  const relaxed = upTo('PREREG_RELAXED_ORDERING', 1);
  return {
    trafficClass: upTo('PREREG_TRAFFIC_CLASS', 255),
    serviceLevel: upTo('PREREG_SERVICE_LEVEL', 15),
    gidIndex: upTo('PREREG_GID_INDEX', 255),
    subnet: env.PREREG_SUBNET ? parseSubnet('PREREG_SUBNET', env.PREREG_SUBNET) : undefined,
    partition: env.PREREG_PKEY ? parsePartition(env.PREREG_PKEY) : undefined,
    maxInline: upTo('PREREG_MAX_INLINE', MAX_INLINE),
    relaxedOrdering: relaxed === undefined ? undefined : relaxed === 1,
    failureTimeoutMs: failureTimeoutOf(env),
  };
}
