// What the hosted stand-ins share: their zones, and records that are copied into BIND.
import { publish } from './server.js';

export const ZONES = ['example.test', 'other.test'];

/** `apex` is how the API spells the zone's own name. */
export const absolute = (name, zone, apex) => (name === apex ? zone : `${name}.${zone}`);

export const isQuoted = (value) => /^".*"$/.test(value);

/** Records with ids, each with at least a full `name` and a `value`. */
export function recordList(bind, { autoPublish = true } = {}) {
  const [all, changed] = [[], new Set()];
  let lastId = 1000;
  function flush() {
    for (const name of changed) {
      publish(
        bind,
        name,
        all.filter((record) => record.name === name).map(({ value }) => value),
      );
    }
    changed.clear();
  }
  function touch(record) {
    changed.add(record.name);
    if (autoPublish) flush();
    return record;
  }
  return {
    all,
    flush,
    add: (record) => touch(all[all.push({ ...record, id: ++lastId }) - 1]),
    remove(id) {
      const index = all.findIndex((record) => String(record.id) === id);
      return index >= 0 && touch(all.splice(index, 1)[0]);
    },
  };
}

/** Record sets by full name, each with at least its `values`. An empty one is deleted. */
export function recordSets(bind) {
  const sets = new Map();
  return {
    get: (name) => sets.get(name),
    put(name, set) {
      if (set.values.length > 0) sets.set(name, set);
      else sets.delete(name);
      if (bind) publish(bind, name, set.values);
    },
  };
}
