import type { BatchObservableCallback, MeterProvider, TracerProvider } from '@opentelemetry/api';
import { internalsOf } from '../api/internals';
import type { Cache, Stats, TierStats } from '../api/types';
import type { LoadSpan, LoadTracer } from '../core/runtime/events';
import { TidemarkError } from '../errors';
import { checkOptions, optionalText } from '../input/options';
import { optionalPeer } from '../input/peer';

/** Options of `instrument`. */
export interface InstrumentOptions {
  /**
   * The value of the attribute `tidemark.cache`. A name that is in use gets `#2`, `#3` and so on. Default: the
   * cache's prefix.
   */
  name?: string;
  /** Receives the metrics. Default: the global provider, which must be set before `instrument` is called. */
  meterProvider?: MeterProvider;
  /** Receives a span for each load. Default: the global provider. */
  tracerProvider?: TracerProvider;
}

type Metric<T> = readonly [name: string, kind: 'counter' | 'gauge', unit: string, read: (from: T) => number];

const CACHE_METRICS: readonly Metric<Stats>[] = [
  ['stale_hits', 'counter', '{key}', (stats) => stats.staleHits],
  ['negative_hits', 'counter', '{key}', (stats) => stats.negativeHits],
  ['misses', 'counter', '{key}', (stats) => stats.misses],
  ['loads', 'counter', '{call}', (stats) => stats.loads],
  ['load_errors', 'counter', '{call}', (stats) => stats.loadErrors],
  ['refreshes', 'counter', '{call}', (stats) => stats.refreshes],
  ['dropped_refreshes', 'counter', '{call}', (stats) => stats.droppedRefreshes],
  ['dropped_sets', 'counter', '{key}', (stats) => stats.droppedSets],
  ['invalidations', 'counter', '{name}', (stats) => stats.invalidations],
  ['pending_invalidations', 'gauge', '{key}', (stats) => stats.pendingInvalidations],
  ['bus_evictions', 'counter', '{message}', (stats) => stats.busEvictions],
  ['evictions', 'counter', '{key}', (stats) => stats.evictions],
  ['entries', 'gauge', '{key}', (stats) => stats.entries],
  ['size', 'gauge', 'By', (stats) => stats.bytes],
];

const TIER_METRICS: readonly Metric<TierStats>[] = [
  ['hits', 'counter', '{key}', (tier) => tier.hits],
  ['promotions', 'counter', '{key}', (tier) => tier.promotions],
  ['tier_errors', 'counter', '{call}', (tier) => tier.errors],
  ['tier_available', 'gauge', '', (tier) => Number(tier.available)],
  ['tier_queued', 'gauge', '{call}', (tier) => tier.queued],
];

const api = optionalPeer<typeof import('@opentelemetry/api')>({
  name: '@opentelemetry/api',
  version: '1',
  user: 'instrument()',
  load: () => require('@opentelemetry/api'),
  needs: ['context', 'metrics', 'trace', 'SpanStatusCode'],
});

const namesInUse = new WeakMap<MeterProvider, Set<string>>();

/** Reserves a unique name, because a provider keeps only the last of two observations with the same attributes. */
function reserveName(provider: MeterProvider, wanted: string): { name: string; release(): void } {
  const names = namesInUse.get(provider) ?? new Set();
  let name = wanted;
  for (let n = 2; names.has(name); n++) name = `${wanted}#${n}`;
  namesInUse.set(provider, names.add(name));
  return { name, release: () => void names.delete(name) };
}

/**
 * Reports a cache's `stats()` as OpenTelemetry metrics, and its loads as spans. Neither contains cache keys.
 * Returns a function that stops the reporting.
 */
export function instrument(cache: Cache, options: InstrumentOptions = {}): () => void {
  const { context, metrics, trace, SpanStatusCode } = api();
  const { monitor, settings } = internalsOf(cache, 'instrument()').runtime;
  checkOptions(options, ['name', 'meterProvider', 'tracerProvider'], 'instrument()');
  if (monitor.tracer)
    throw new TidemarkError(
      'INVALID_ARGUMENT',
      'This cache is instrumented already. First call the function that instrument() returned.',
    );
  const wanted = optionalText(options.name, 'name') ?? settings.prefix;
  const provider = options.meterProvider ?? metrics.getMeterProvider();
  const meter = provider.getMeter('tidemark');
  const tracer = (options.tracerProvider ?? trace).getTracer('tidemark');
  const reservation = reserveName(provider, wanted);
  const attributes = { 'tidemark.cache': reservation.name };

  const instruments = [...CACHE_METRICS, ...TIER_METRICS].map(([name, kind, unit]) =>
    meter[kind === 'counter' ? 'createObservableCounter' : 'createObservableGauge'](`tidemark.${name}`, {
      unit,
    }),
  );
  const serverAvailable = meter.createObservableGauge('tidemark.server_available');
  const labelHits = meter.createObservableCounter('tidemark.label_hits', { unit: '{key}' });
  const labelMisses = meter.createObservableCounter('tidemark.label_misses', { unit: '{key}' });
  instruments.push(serverAvailable, labelHits, labelMisses);
  const observe: BatchObservableCallback = (result) => {
    const stats = cache.stats();
    for (const [i, [, , , read]] of CACHE_METRICS.entries())
      result.observe(instruments[i], read(stats), attributes);
    for (const { name, hits, misses } of stats.labels ?? []) {
      const labelAttributes = { ...attributes, 'tidemark.label': name };
      result.observe(labelHits, hits, labelAttributes);
      result.observe(labelMisses, misses, labelAttributes);
    }
    for (const tier of stats.tiers) {
      const tierAttributes = { ...attributes, 'tidemark.tier': tier.name };
      for (const [i, [, , , read]] of TIER_METRICS.entries())
        result.observe(instruments[CACHE_METRICS.length + i], read(tier), tierAttributes);
      for (const { name, available } of tier.servers ?? [])
        result.observe(serverAvailable, Number(available), { ...tierAttributes, 'tidemark.server': name });
    }
  };
  const traceLoad: LoadTracer = ({ keys, background }): LoadSpan => {
    const span = tracer.startSpan('tidemark.load', {
      attributes: { ...attributes, 'tidemark.keys': keys, 'tidemark.background': background },
    });
    return {
      run: (loader) => context.with(trace.setSpan(context.active(), span), loader),
      end(failure): void {
        // Only the error's type is recorded, because a database error's message can quote the query's values.
        if (failure)
          span.setStatus({ code: SpanStatusCode.ERROR }).setAttribute('error.type', errorType(failure.error));
        span.end();
      },
    };
  };

  meter.addBatchObservableCallback(observe, instruments);
  monitor.tracer = traceLoad;
  return (): void => {
    // A second call must not free a name that another cache has taken since.
    if (monitor.tracer !== traceLoad) return;
    meter.removeBatchObservableCallback(observe, instruments);
    monitor.tracer = undefined;
    reservation.release();
  };
}

function errorType(error: unknown): string {
  if (error instanceof TidemarkError) return error.code;
  return error instanceof Error ? error.constructor.name : '_OTHER';
}
