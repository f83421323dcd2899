import { memory } from '../storage/memory';
import { buildCache } from './api/cache';
import type { CacheOptions } from './api/options';
import type { Cache } from './api/types';

/**
 * Creates a cache. With no options it lives in this process's memory, and entries last an hour.
 *
 * @example
 * const cache = createCache({ storage: redis('redis://localhost:6379'), ttl: '10m' });
 */
export function createCache(options: CacheOptions = {}): Cache {
  return buildCache(options, (clock) => memory({ clock }));
}

export { type MemoryOptions, memory } from '../storage/memory';
export type { CacheOptions, LoadOptions, OverwriteOptions, SetOptions } from './api/options';
export type {
  Cache,
  Namespace,
  PingResult,
  SetItem,
  Stats,
  TierStats,
  WrapOptions,
  Wrapped,
} from './api/types';
export type { ClassCodec, Codec, CodecOptions } from './codec/codec';
export { json } from './codec/json';
export { msgpack } from './codec/msgpack';
export { raw } from './codec/raw';
export type { Bus, BusListener } from './contract/bus';
export type { Storage, StorageItem, StorageSwap } from './contract/storage';
export { inProcessBus } from './core/bus/in-process';
export type { Inspection } from './core/inspect/inspect';
export type {
  BatchLoadContext,
  BatchLoader,
  EntryControls,
  LoadContext,
  Loader,
} from './core/loader/context';
export { type BypassMode, withBypass } from './core/runtime/bypass';
export type { Clock } from './core/runtime/clock';
export type { CacheEvent } from './core/runtime/events';
export type { LabelStats } from './core/runtime/labels';
export { type Chain, type ChainLink, chain } from './core/tier/chain';
export { type ErrorCode, TidemarkError } from './errors';
export type { Duration } from './input/duration';
