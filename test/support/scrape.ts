export interface Scrape {
  text: string;
  /** Every metric that has a TYPE line, even one with no series. */
  types: Map<string, string>;
  /** The value of the one series that has these labels, among others. */
  value(name: string, labels?: Record<string, string>): number;
}

/** Reads a server's `/metrics`, and throws at a line that is not in Prometheus's text format. */
export async function scrape(httpAddress: string): Promise<Scrape> {
  const text = await (await fetch(`${httpAddress}/metrics`)).text();
  const types = new Map(Array.from(text.matchAll(/^# TYPE (\S+) (\w+)$/gm), ([, name, type]) => [name, type]));
  const samples = text
    .split("\n")
    .filter((line) => line && !line.startsWith("#"))
    .map((line) => {
      const parts = /^([\w:]+)(?:\{((?:\w+="(?:[^"\\]|\\.)*",?)+)\})? (-?[\d.e+-]+)$/.exec(line);
      if (!parts) throw new Error(`not a sample: ${line}`);
      return { name: parts[1], labels: `,${parts[2] ?? ""}`, value: Number(parts[3]) };
    });
  const value = (name: string, labels: Record<string, string> = {}) => {
    const wanted = Object.entries(labels).map(([label, text]) => `,${label}=${JSON.stringify(text)}`);
    const found = samples.filter((one) => one.name === name && wanted.every((pair) => one.labels.includes(pair)));
    if (found.length !== 1) throw new Error(`${found.length} series match ${name}${wanted.join("")}`);
    return found[0].value;
  };
  return { text, types, value };
}
