import type { News } from '../model/news.js';
import { loadOwnService, type Methods } from './own-service.js';

export const NEWS_PROTO = 'tokenwell/v1/news.proto';
export const NEWS_SERVICE = 'tokenwell.v1.News';

export interface NewsShape {
  Listen: [{ domain: string }, News];
}

export function newsMethods(): Methods<NewsShape> {
  return loadOwnService<NewsShape>(NEWS_SERVICE);
}
