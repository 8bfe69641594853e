export { Device, type DeviceOptions, type EnrolOptions } from "./device.js";
export { type ErrorCode, FedabError } from "./errors.js";
export type { Policy, Spent } from "./policy.js";
export type { Progress } from "./reporter.js";
export type { Rollout } from "./rollout.js";
export { memoryStorage, type Shelf, type Storage } from "./storage.js";
export type { Recorded } from "./values.js";
