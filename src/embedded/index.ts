export * from '../sdk/common-exports.js';
export type { EmbeddedOptions, Limits } from './api.js';
export { createLimiter } from './create-limiter.js';
