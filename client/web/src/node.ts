// What a device needs under Node, which has no browser's storage.

import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { blocked, type Storage } from "./storage.js";

const STATE = "state"; // the shelf's keys all hold a slash

type Texts = Map<string, string>;

/**
 * Two files that only their owner can read, each replaced atomically: the state in `path`, and the
 * shelf in `path`.shelf, so that a record does not rewrite the specs. One process at a time.
 */
export function fileStorage(path: string): Storage {
  const shelfPath = `${path}.shelf`;

  /** In format 2, one file held both. */
  function shelf(): Texts {
    const texts = load(existsSync(shelfPath) ? shelfPath : path);
    texts.delete(STATE);
    return texts;
  }

  function edit(change: (texts: Texts) => unknown): void {
    const texts = shelf();
    change(texts);
    save(shelfPath, texts);
  }

  return {
    peek: () => load(path).get(STATE) ?? "",
    async update(change) {
      const changed = change(load(path).get(STATE));
      if (!existsSync(shelfPath)) save(shelfPath, shelf());
      save(path, new Map([[STATE, changed]]));
    },
    backUp: async () => {}, // nobody clears this shelf
    shelf: {
      keys: () => shelf().keys(),
      get: (key) => shelf().get(key),
      set: (key, text) => edit((texts) => texts.set(key, text)),
      delete: (key) => edit((texts) => texts.delete(key)),
    },
  };
}

function load(path: string): Texts {
  try {
    return new Map(JSON.parse(readFileSync(path, "utf8")));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return new Map();
    throw blocked(`${path}: ${error}`);
  }
}

function save(path: string, texts: Texts): void {
  try {
    mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
    writeFileSync(`${path}.new`, JSON.stringify([...texts]), { mode: 0o600, flush: true });
    renameSync(`${path}.new`, path);
  } catch (error) {
    throw blocked(error);
  }
}
