import { defineConfig } from 'vitest/config';
import everything from './vitest.config.js';

/** Unit tests and tests on the virtual clock. None starts a server. */
const include = [
  'test/{base,counting,engine,waiting}/**/*.test.ts',
  'test/sdk/{direct,fetch,lease,waiting}/*.test.ts',
  'test/sdk/{arguments,client-address,unmatched}.test.ts',
  'test/rules/{pattern-index,rule-set,files/parse-rules}.test.ts',
  'test/{layers,config/table,docs/links,server/rls/handler,store/memory/memory-store,wire/codecs}.test.ts',
];

/** The long simulations among them. */
const exclude = ['test/sdk/lease/{promises,room}.test.ts', 'test/sdk/waiting/model-budget.test.ts'];

export default defineConfig({ test: { ...everything.test, include, exclude } });
