// Where a device keeps things. A browser has no store that is both locked and synchronous, and a
// device needs each: a lock to enrol once, and no waiting when its page opens or closes.

import { FedabError } from "./errors.js";

export type Edit = (text: string | undefined) => string;

export interface Storage {
  /** Replaces the state's text, alone among all tabs, and durably before it resolves. */
  update(change: Edit): Promise<void>;
  /** Synchronous and unlocked: another tab sees the writes in order, but may see them late. */
  readonly shelf: Shelf;
  /** The state's text of late: empty if there is none, and undefined if only `update` can tell. */
  peek?(): string | undefined;
  /** As `update`, for a text of that name that repeats a part of the shelf, in case the shelf is
   * cleared. Without it, those are kept inside the state. */
  backUp?(name: string, change: Edit): Promise<void>;
}

export interface Shelf {
  keys(): Iterable<string>;
  get(key: string): string | null | undefined;
  set(key: string, text: string): void;
  delete(key: string): void;
}

/** For a simulated device. Its ledger lasts no longer than the object. */
export function memoryStorage(): Storage {
  let state: string | undefined;
  const backups = new Map<string, string>();
  return {
    shelf: new Map(),
    peek: () => state ?? "",
    async update(change) {
      state = change(state);
    },
    async backUp(name, change) {
      backups.set(name, change(backups.get(name)));
    },
  };
}

export function blocked(cause: unknown): FedabError {
  return new FedabError(
    "unavailable",
    `Cannot use this device's storage (${cause}). Without it, a visitor could count twice.`,
  );
}

/** For a use of the storage that the device can do without. */
export function tolerate<T>(act: () => T): T | undefined {
  try {
    return act();
  } catch {
    return undefined;
  }
}
