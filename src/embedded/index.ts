export * from '../sdk/index.js';
export type { EmbeddedOptions, Limits } from './api.js';
export { createLimiter } from './create-limiter.js';
