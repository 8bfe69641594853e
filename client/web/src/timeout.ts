import { FedabError } from "./errors.js";
import { whenShown } from "./page.js";

export const LONGEST_TIMER_MS = 2 ** 31 - 1;
/** For a call that no page is waiting on. */
export const REPLY_MS = 30_000;

export class Timeout extends FedabError {
  constructor(milliseconds: number) {
    super("unavailable", `The server or the storage did not answer within ${milliseconds} ms.`);
  }
}

/** Starts the work at once. While a page is prerendering, its time does not run. */
export function inTime<T>(milliseconds: number, work: (signal: AbortSignal) => Promise<T>) {
  const limit = new AbortController();
  return new Promise<T>((resolve, reject) => {
    const done = work(limit.signal).then(resolve, reject);
    whenShown(() => {
      const timer = setTimeout(() => {
        reject(new Timeout(milliseconds));
        limit.abort();
      }, milliseconds);
      void done.then(() => clearTimeout(timer));
    });
  });
}
