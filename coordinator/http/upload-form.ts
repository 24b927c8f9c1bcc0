import type { IncomingMessage } from "node:http";
import { finished, PassThrough, type Readable } from "node:stream";
import { Busboy, type BusboyHeaders, type BusboyInstance } from "@fastify/busboy";
import { messageOf, UserError } from "../../common/errors.ts";
import { fileTooLarge } from "../batches/errors.ts";
import { batchLimits } from "../batches/limits.ts";
import type { UploadDetails, UploadPart } from "../batches/service.ts";
import { InvalidRequestError } from "../generation/errors.ts";

/** A file, and room for the rest of the form. */
const LARGEST_FORM_BYTES = batchLimits.fileBytes + 64 * 1024;

const FIELDS = new Map<string, (value: string) => UploadDetails>([
  ["purpose", (purpose) => ({ purpose })],
  ["expires_after[anchor]", (anchor) => ({ anchor })],
  ["expires_after[seconds]", (seconds) => ({ seconds: Number(seconds) })],
]);

const notAFile = () =>
  new InvalidRequestError("Send the file as multipart/form-data, as in curl -F purpose=batch -F file=@FILE.", "file");

function openForm({ headers }: IncomingMessage): BusboyInstance {
  if (!/^multipart\/form-data/i.test(headers["content-type"] ?? "")) throw notAFile();
  if (Number(headers["content-length"]) > LARGEST_FORM_BYTES) throw fileTooLarge();
  return new Busboy({
    headers: headers as BusboyHeaders,
    // A plain field is most likely a path that lacks curl's @.
    isPartAFile: (name, type, filename) => name === "file" && (filename !== undefined || type !== "text/plain"),
    limits: { files: 1, fields: 16, parts: 32, fieldSize: 1024 },
  });
}

/** The parts of an upload as they arrive, no faster than they are taken. */
export async function* readUploadForm(request: IncomingMessage): AsyncGenerator<UploadPart> {
  const arrivals = new PassThrough({ objectMode: true });
  let content: Readable | undefined;
  const fail = (error: Error) => {
    content?.destroy(error);
    arrivals.destroy(error);
  };
  try {
    const form = openForm(request);
    form.on("field", (name, value) =>
      name === "file" ? fail(notAFile()) : arrivals.write(FIELDS.get(name)?.(value) ?? {}),
    );
    form.on("file", (_name, stream, filename) => {
      content = stream.on("error", fail);
      arrivals.write({ filename, stream });
    });
    form.on("filesLimit", () => fail(new InvalidRequestError("Send one file at a time.", "file")));
    form.on("error", fail).on("finish", () => arrivals.end());
    finished(request, (error) => error && fail(error));
    request.pipe(form);
    for await (const { stream, ...details } of arrivals) {
      yield details;
      if (stream) yield* stream;
    }
  } catch (error) {
    throw error instanceof UserError ? error : new InvalidRequestError(`The form cannot be read: ${messageOf(error)}.`);
  } finally {
    // Many clients read no answer until they have sent everything.
    request.unpipe().resume();
  }
}
