import { cpSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { fingerprintOf } from "../../../common/checkpoint/fingerprint.ts";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { fixturePath } from "../../support/real-server.ts";
import { scratchFolder } from "../../support/scratch-folder.ts";

test.each(["tiny-llama", "tiny-llama-gguf/Q4_0.gguf"])(
  "%s has a fingerprint that its path leaves alone",
  async (name) => {
    const copy = join(scratchFolder(), "renamed");
    cpSync(fixturePath(name), copy, { recursive: true });
    const [original, moved] = await Promise.all([fixturePath(name), copy].map(openCheckpoint));
    expect(fingerprintOf(moved)).toBe(fingerprintOf(original));
    const otherConfig = { ...original.config, normEpsilon: 2 * original.config.normEpsilon };
    expect(fingerprintOf({ ...original, config: otherConfig })).not.toBe(fingerprintOf(original));
  },
);
