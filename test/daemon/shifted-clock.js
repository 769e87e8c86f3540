// Preloaded into certkeep: moves its wall clock by the milliseconds in CLOCK_SHIFT_FILE, and leaves
// timers alone, as setting the system's clock or suspending the host does.
import { existsSync, readFileSync } from 'node:fs';

const file = process.env.CLOCK_SHIFT_FILE;
const read = () => (existsSync(file) ? Number(readFileSync(file, 'utf8')) : 0);
let shift = read();
setInterval(() => (shift = read()), 137).unref();

const realNow = Date.now;
const now = () => realNow() + shift;
globalThis.Date = new Proxy(Date, {
  construct: (target, args, newTarget) =>
    Reflect.construct(target, args.length > 0 ? args : [now()], newTarget),
  get: (target, name) => (name === 'now' ? now : target[name]),
});
