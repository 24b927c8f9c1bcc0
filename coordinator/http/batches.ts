import { Readable } from "node:stream";
import type { FastifyInstance } from "fastify";
import { z } from "zod";
import type { StoredBatch } from "../batches/batch.ts";
import { batchesOf } from "../batches/open.ts";
import type { ServedModel } from "../generation/served-model.ts";
import { toBatchObject, toFileObject, toList } from "./batch-objects.ts";
import { isString, shaped } from "./fields.ts";
import { isJsonObject, readFields } from "./json-body.ts";

type ById = { Params: { id: string } };

const pageFields = z.object({ after: z.string().optional(), limit: z.string().transform(Number).optional() });
const fileListFields = pageFields.extend({ order: z.string().optional(), purpose: z.string().optional() });

const batchFields = z.object({
  input_file_id: z.string(),
  endpoint: z.string(),
  completion_window: z.string().optional(),
  metadata: shaped<Record<string, string>>(
    (value) => isJsonObject(value) && Object.values(value).every(isString),
    "an object whose values are strings",
  ).optional(),
  output_expires_after: z.object({ anchor: z.string().optional(), seconds: z.number() }).optional(),
});

/** OpenAI's /v1/files and /v1/batches. */
export function addBatchRoutes(app: FastifyInstance, model: ServedModel): void {
  const service = () => batchesOf(model);
  const toBatch = (batch: StoredBatch) => toBatchObject(batch, model.name);

  app.register(async (routes) => {
    // Before the body is read, so that whatever it holds, the answer says what to set.
    routes.addHook("onRequest", async (_request, reply) => {
      if (!model.batches) reply.header("x-should-retry", "false");
      service();
    });

    routes.post("/v1/batches", async ({ body }) => {
      const fields = readFields(batchFields, body);
      const batch = await service().createBatch({
        inputFileId: fields.input_file_id,
        endpoint: fields.endpoint,
        completionWindow: fields.completion_window,
        metadata: fields.metadata,
        outputExpiry: fields.output_expires_after,
      });
      return toBatch(batch);
    });
    routes.get("/v1/batches", async ({ query }) =>
      toList(await service().listBatches(readFields(pageFields, query)), toBatch),
    );
    routes.get<ById>("/v1/batches/:id", async ({ params }) => toBatch(await service().batch(params.id)));

    routes.get("/v1/files", async ({ query }) => {
      const fields = readFields(fileListFields, query);
      return toList(await service().listFiles(fields, fields.purpose), toFileObject);
    });
    routes.get<ById>("/v1/files/:id", async ({ params }) => toFileObject(await service().file(params.id)));
    routes.get<ById>("/v1/files/:id/content", async ({ params }, reply) => {
      const file = await service().file(params.id);
      const headers = { "content-length": file.bytes, "x-content-type-options": "nosniff" };
      const content = Readable.from(service().content(file), { objectMode: false });
      return reply.type("application/octet-stream").headers(headers).send(content);
    });

    // These take no JSON. An upload streams, and clients send the others an empty body under any content type.
    routes.register(async (unparsed) => {
      unparsed.removeAllContentTypeParsers();
      unparsed.addContentTypeParser("*", (_request, _body, done) => done(null));

      unparsed.post("/v1/files", async ({ raw }) => {
        const { readUploadForm } = await import("./upload-form.ts");
        return toFileObject(await service().uploadFile(readUploadForm(raw)));
      });
      unparsed.delete<ById>("/v1/files/:id", async ({ params: { id } }) => {
        await service().deleteFile(id);
        return { id, object: "file", deleted: true };
      });
      unparsed.post<ById>("/v1/batches/:id/cancel", async ({ params }) =>
        toBatch(await service().cancelBatch(params.id)),
      );
    });
  });
}
