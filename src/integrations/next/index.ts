export { type CacheHandler, createCacheHandler } from './cache-handler.js';
export type { HandlerOptions } from './cache-store.js';
export { createUseCacheHandler, type UseCacheHandler } from './use-cache-handler.js';
