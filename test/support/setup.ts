import { afterAll } from 'vitest';
import { cleanUp } from './processes.mjs';

afterAll(cleanUp);
