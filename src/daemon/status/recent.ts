import type { FileStore } from '../../state/files.js';
import { historyWrittenAt, readHistory, type HistoryEntry } from '../../state/history.js';

const MOST_ENTRIES = 100;

/**
 * The newest entries of all certificates' histories, for the page. They come from the files, so that
 * what happened before a restart, or by another run of certkeep, is among them.
 */
export class RecentHistory {
  /** Newest first. */
  entries: HistoryEntry[] = [];
  private readonly changed = new Set<string>();
  private reading = false;

  constructor(private readonly store: FileStore) {}

  /** This certificate's history may have grown. */
  note(name: string): void {
    this.changed.add(name);
  }

  /** Opens only the files that can hold one of the newest entries. Never rejects. */
  async refresh(): Promise<void> {
    if (this.reading || this.changed.size === 0) return;
    this.reading = true;
    const files = [...this.changed]
      .map((name) => ({ name, at: historyWrittenAt(this.store, name) }))
      .sort((a, b) => b.at - a.at);
    this.changed.clear();
    for (const { name, at } of files.slice(0, MOST_ENTRIES)) {
      if (at <= (this.entries[MOST_ENTRIES - 1]?.at ?? 0)) break;
      const own = await readHistory(this.store, name).catch(() => []);
      this.entries = [...own.reverse(), ...this.entries.filter(({ cert }) => cert !== name)]
        .sort((a, b) => b.at - a.at)
        .slice(0, MOST_ENTRIES);
    }
    this.reading = false;
  }
}
