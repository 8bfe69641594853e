// A provider for OpenFeature's web SDK. A flag is an experiment, and its value is the arm.

import {
  ErrorCode,
  OpenFeatureEventEmitter,
  type Provider,
  ProviderEvents,
  type ResolutionDetails,
  type TrackingEventDetails,
} from "@openfeature/web-sdk";
import type { Device } from "./device.js";
import type { EnrolOptions } from "./enrolment.js";

export class OpenFeatureProvider implements Provider {
  readonly metadata = { name: "fedab" };
  readonly runsOn = "client";
  readonly events = new OpenFeatureEventEmitter();
  readonly #device: Device;
  readonly #experiments: ReadonlyMap<string, EnrolOptions>;
  #unsubscribe: (() => void) | undefined;

  /** `experiments` gives each one's options for `enrol`. Evaluating its flag enrols the visitor. */
  constructor(device: Device, experiments: Readonly<Record<string, EnrolOptions>>) {
    this.#device = device;
    this.#experiments = new Map(Object.entries(experiments));
  }

  async initialize(): Promise<void> {
    this.#unsubscribe = this.#device.subscribe((experiment) =>
      this.events.emit(ProviderEvents.ConfigurationChanged, { flagsChanged: [experiment] }),
    );
    await Promise.all([...this.#experiments.keys()].map((name) => this.#device.resume(name)));
  }

  async onClose(): Promise<void> {
    this.#unsubscribe?.();
    await this.#device.close();
  }

  resolveStringEvaluation(flag: string, fallback: string): ResolutionDetails<string> {
    const options = this.#experiments.get(flag);
    if (!options) return this.#unfit(flag, fallback);
    const arm = this.#device.arm(flag, { fallback, ...options });
    return arm
      ? { value: arm, variant: arm, reason: "SPLIT" }
      : { value: fallback, reason: "STALE" };
  }

  resolveBooleanEvaluation = this.#unfit<boolean>;
  resolveNumberEvaluation = this.#unfit<number>;
  resolveObjectEvaluation = this.#unfit;

  /** Records the value, or 1, in the column with the event's name. It sends nothing. */
  track(event: string, _context: unknown, details?: TrackingEventDetails): void {
    const values = { [event]: details?.value ?? 1 };
    for (const name of this.#experiments.keys()) this.#device.record(name, values);
  }

  #unfit<T>(flag: string, fallback: T): ResolutionDetails<T> {
    const known = this.#experiments.has(flag);
    const errorCode = known ? ErrorCode.TYPE_MISMATCH : ErrorCode.FLAG_NOT_FOUND;
    return { value: fallback, reason: "ERROR", errorCode };
  }
}
