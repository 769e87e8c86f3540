import { lstatSync, statSync } from 'node:fs';

/** One reading of a config: its files, the main one first, and when the last of them changed. */
export interface ConfigVersion {
  files: string[];
  changedAt: number;
}

/** Undefined for a file that is gone. A pipe's times say nothing about its content, so it gets 0. */
export function changedAtOf(file: string): number | undefined {
  try {
    const stats = statSync(file);
    // A link counts too: NixOS and Kubernetes change a config by pointing it at another file.
    return stats.isFile() ? Math.max(stats.ctimeMs, lstatSync(file).ctimeMs) : 0;
  } catch {
    return undefined;
  }
}

/** Whether the files are still as they were read. */
export function isCurrent({ files, changedAt }: ConfigVersion): boolean {
  const latest = files.reduce((max, file) => Math.max(max, changedAtOf(file) ?? Infinity), 0);
  return latest === changedAt;
}
