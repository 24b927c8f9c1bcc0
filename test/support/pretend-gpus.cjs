// Stands in for the CUDA module, with the CPU's kernels, to test what is around it. It shows nothing about a GPU.
const assert = require("node:assert/strict");
const { join } = require("node:path");

const { PRETEND_GPUS = "2", PRETEND_CAPABILITY = "8.0", PRETEND_FAULT, HEADSHARD_BUILD_DIR } = process.env;
const SHARED_FILE = 3;
const cpu = require(join(HEADSHARD_BUILD_DIR, "native", "headshard.node"));
const NCCL_ID = Buffer.from(Array.from({ length: 128 }, (_, index) => 255 - index));
const swapped = { add: "copy", copy: "add" };
let madeTheId = false;

class Device extends cpu.Device {
  constructor({ ordinal, exact, group }) {
    if (group) assert.deepEqual([Buffer.from(group.id), madeTheId, ordinal], [NCCL_ID, group.rank === 0, group.rank]);
    super({ form: cpu.cpuForms[0], threads: 1, exact, group: group && { ...group, descriptor: SHARED_FILE } });
  }
}

module.exports = {
  Device,
  operations: cpu.operations.map((name) => (PRETEND_FAULT && swapped[name]) || name),
  devices: () =>
    Array.from({ length: Number(PRETEND_GPUS) }, () => ({
      name: "Pretend GPU",
      computeCapability: PRETEND_CAPABILITY,
      totalBytes: 100e6,
      freeBytes: 30e6,
    })),
  ncclUniqueId() {
    madeTheId = true;
    return NCCL_ID;
  },
};
