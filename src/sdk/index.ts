export * from './common-exports.js';
export { createLimiter } from './create-limiter.js';
