import { createRequire } from "node:module";
import type { JoinedCollectives } from "./gloo.ts";

export type ElementType = "float32" | "bfloat16" | "int8" | "int32";
export type HostArray = Float32Array | Int32Array | Uint16Array;

export interface DeviceOptions {
  /** One of `Addon.cpuForms`. */
  form: string;
  threads: number;
  /** Products take 32-bit inputs, not rounded ones. */
  exact: boolean;
  /** A row's bits depend on nothing but its own inputs. `exact` implies it. */
  invariant?: boolean;
  /** The other ranks, which have the same empty file open as `descriptor`. */
  group?: { descriptor: number; rank: number; rankCount: number; timeoutMs: number };
  /** In place of `group`, for ranks that share no file. */
  collectives?: JoinedCollectives;
}

/** While a program runs, every call but `close` throws. */
export interface NativeDevice {
  createBuffer(type: ElementType, length: number): number;
  resizeBuffer(buffer: number, length: number): void;
  /** A buffer in `bytes`, from the first address in them that is a multiple of 64. */
  borrowBuffer(type: ElementType, length: number, bytes: ArrayBuffer): { buffer: number; byteOffset: number };
  releaseBuffer(buffer: number): void;
  /** `start` is the place in the buffer, counted like `length` in the array's elements. */
  write(buffer: number, source: HostArray, length: number, start: number): void;
  read(buffer: number, target: HostArray, length: number, start: number): void;
  createMatrix(type: string, rows: number, columns: number, skippedColumns: number): number;
  fillMatrix(matrix: number, firstRow: number, rowCount: number, stored: Uint8Array, rowStride: number): void;
  run(program: Int32Array, length: number): Promise<void>;
  close(): void;
}

export interface Peaks {
  bytesPerSecond: number;
  /** A multiply-add counts as two. */
  operationsPerSecond: number;
}

/** What the module of every back end exports. */
export interface DeviceModule<Options> {
  Device: new (options: Options) => NativeDevice;
  /** An operation's code is its index. */
  operations: string[];
}

export interface Addon extends DeviceModule<DeviceOptions> {
  /** The instruction sets that this processor can run, fastest first. */
  cpuForms: string[];
  /** Blocks for about a tenth of a second, reading `bytes` of memory and running the form's fastest multiply-add. */
  measureCpuPeaks(form: string, threads: number, bytes: number): Peaks;
}

export interface CudaDeviceOptions {
  /** An index into `CudaAddon.devices()`. */
  ordinal: number;
  /** Products take 32-bit inputs, not rounded ones. */
  exact: boolean;
  /** The other ranks, which have the same id. They meet when the first program runs, even an empty one. */
  group?: { id: Uint8Array; rank: number; rankCount: number; timeoutMs: number };
}

export interface CudaDeviceInfo {
  name: string;
  totalBytes: number;
  /** Measured each time it is read, which makes this process take some memory on that GPU. */
  freeBytes: number;
  /** Such as "8.0". */
  computeCapability: string;
}

export interface CudaAddon extends DeviceModule<CudaDeviceOptions> {
  /** Throws one line when there is no driver. */
  devices(): CudaDeviceInfo[];
  /** Such as "2.32.3". */
  ncclVersion(): string;
  /** Rank 0 makes one for each new group, in its own process, since the others connect to it there. */
  ncclUniqueId(): Uint8Array;
}

export function loadAddon(path: string): Addon {
  return createRequire(import.meta.url)(path);
}

export function loadCudaAddon(path: string): CudaAddon {
  return createRequire(import.meta.url)(path);
}

/** The fastest, unless HEADSHARD_CPU_FORM names another. */
export function preferredCpuForm(addon: Addon): string {
  return process.env.HEADSHARD_CPU_FORM || addon.cpuForms[0];
}
