/** "refused" is the device's own no: its policy, or a spec that it cannot follow. */
export type ErrorCode =
  | "invalid-input"
  | "not-found"
  | "conflict"
  | "out-of-step"
  | "access-denied"
  | "unavailable"
  | "refused";

export class FedabError extends Error {
  override readonly name = "FedabError";

  constructor(
    readonly code: ErrorCode,
    message: string,
  ) {
    super(message);
  }
}

/** For what follows from a `record`. A page's `onError` might send it off, and so tell of it. */
export function warn(problem: unknown): void {
  console.warn(`fedab: ${problem}`);
}

export function quoted(...texts: readonly unknown[]): string {
  return texts.map((text) => String(JSON.stringify(text)).slice(0, 140)).join(", ");
}

export function refused(message: string): FedabError {
  return new FedabError("refused", message);
}
