import { invalidArgument } from '../base/errors.js';
import type { Slots, Target } from '../model/service.js';
import type { SlotAsk } from '../model/slot.js';
import { type Context, isShadow, noteClients, resolveAll } from './context.js';
import { publicId } from './counter-id.js';

export async function holdSlots(context: Context, target: Target, ask: SlotAsk): Promise<Slots> {
  const [item, ...others] = resolveAll(context, target);
  if (!item || others.length > 0) throw invalidArgument('slots are held on one descriptor at a time');
  const counter = publicId(item.key.id);
  const max = isShadow(item, context) ? undefined : item.rule?.maxConcurrent;
  if (max === undefined) return { counter, max: 0, granted: ask.wanting };
  const { granted, othersMayGo, clients } = await context.store.holdSlots(item.key, ask, max);
  noteClients(context, item, clients);
  // Waiters also ask when they renew, so a lost announcement only delays them.
  if (othersMayGo) context.store.publish({ kind: 'freed', counter }).catch(() => {});
  return { counter, max, granted };
}
