import type { FastifyInstance } from "fastify";
import type { ServedModel } from "../generation/served-model.ts";
import { Scraper } from "../metrics/scraper.ts";

export function addMetricsRoute(app: FastifyInstance, model: ServedModel): void {
  const scraper = new Scraper(model);
  app.get("/metrics", async (_request, reply) => {
    const { contentType, text } = await scraper.scrape();
    return reply.type(contentType).send(text);
  });
}
