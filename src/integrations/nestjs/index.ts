export { Cached, type CachedOptions } from './cached';
export { CachedRoute, type CachedRouteOptions } from './cached-route';
export { TIDEMARK_CACHE } from './injection';
export { Invalidates } from './invalidates';
export { type TidemarkAsyncOptions, TidemarkModule } from './module';
