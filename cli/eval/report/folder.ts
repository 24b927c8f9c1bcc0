import { access, constants, mkdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { messageOf, UserError } from "../../../common/errors.ts";

/** Makes and checks the folder that `flag` names, before any measuring. Gives the function that fills it. */
export async function reportFolder(flag: string, folder: string) {
  const write = async (files: Record<string, string>) => {
    try {
      await mkdir(folder, { recursive: true });
      await access(folder, constants.W_OK);
      for (const [name, content] of Object.entries(files)) await writeFile(join(folder, name), content);
    } catch (error) {
      throw new UserError(`cannot write to the folder ${flag} ${folder}: ${messageOf(error)}`);
    }
  };
  await write({});
  return async (report: object, page: string): Promise<void> => {
    await write({ "report.json": `${JSON.stringify(report, null, 2)}\n`, "report.html": page });
    process.stderr.write(`Wrote report.json and report.html in ${folder}\n`);
  };
}
