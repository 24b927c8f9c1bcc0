// Runs one case under each policy, and reduces the replies to figures.
import type { Case, Origin } from "./cases.ts";
import { asRefusal, type Client, type KvUsage, type Prediction } from "./client.ts";
import { DENSE, type Policy, withHoldout } from "./policies.ts";
import { divergenceBound, total } from "./statistics.ts";

/** Sums over a continuation's tokens, in nats. */
export interface Scored {
  tokens: number;
  loss: number;
  /** Absent where dense was refused. */
  against_dense?: { extra_loss: number; top1_agreements: number; kl_lower_bound: number };
}

export interface Measurement extends Origin {
  policy: string;
  /** The server's reason. */
  refused?: string;
  answers?: string[];
  reply?: string;
  solved?: boolean;
  /** Whether dense solved the same prompt. */
  dense_solved?: boolean;
  scored?: Scored;
  kv?: KvUsage;
}

/** Case and spacing do not matter, but an answer inside a longer number or word does not count. */
export function holdsAnswer(reply: string, answers: string[]): boolean {
  const plain = (text: string) => text.normalize("NFKC").toLowerCase().replace(/\s+/g, " ");
  // Other scripts may have no spaces between words.
  const kinds = ["\\d", "[\\p{sc=Latin}\\p{sc=Greek}\\p{sc=Cyrillic}]"];
  return answers.map(plain).some((answer) => {
    const before = kinds.find((kind) => new RegExp(`^${kind}`, "u").test(answer));
    const after = kinds.find((kind) => new RegExp(`${kind}$`, "u").test(answer));
    const literal = answer.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
    const pattern = (before ? `(?<!${before})` : "") + literal + (after ? `(?!${after})` : "");
    return new RegExp(pattern, "u").test(plain(reply));
  });
}

const lossOf = (predictions: Prediction[]) => -total(predictions.map(({ logprob }) => logprob));
const favourite = ({ likeliest }: Prediction) => [...likeliest].reduce((a, b) => (b[1] > a[1] ? b : a))[0];

function compare(predictions: Prediction[], dense: Prediction[] | undefined): Scored {
  return {
    tokens: predictions.length,
    loss: lossOf(predictions),
    against_dense: dense && {
      extra_loss: lossOf(predictions) - lossOf(dense),
      top1_agreements: predictions.filter((ours, index) => favourite(ours) === favourite(dense[index])).length,
      kl_lower_bound: total(predictions.map((ours, index) => divergenceBound(dense[index].likeliest, ours.likeliest))),
    },
  };
}

/** `policies` starts with dense. Each measurement is recorded at once, so that an interruption loses none. */
export async function measureCase(
  client: Pick<Client, "generate" | "score">,
  { origin, prompt, answers, maxTokens, continuation }: Case,
  policies: Policy[],
  record: (measurement: Measurement) => void,
): Promise<void> {
  let following = continuation === "dense reply" ? undefined : continuation;
  const dense: { solved?: boolean; predictions?: Prediction[] } = {};

  const measure = async (policy: Policy): Promise<Partial<Measurement>> => {
    const result: Partial<Measurement> = {};
    const givesContinuation = policy === DENSE && continuation === "dense reply";
    if (answers || givesContinuation) {
      // The last prompt token predicts the first of the reply, so it too must come after the policy has acted.
      const { text, tokens, kv } = await client.generate(prompt, maxTokens, withHoldout(policy.specs, 1));
      const solved = answers && holdsAnswer(text, answers);
      if (policy === DENSE) dense.solved = solved;
      if (givesContinuation) following = tokens;
      Object.assign(result, { answers, reply: text, solved, dense_solved: dense.solved, kv });
    }
    if (following?.length) {
      const specs = withHoldout(policy.specs, following.length + 1);
      const { predictions, kv } = await client.score(prompt.concat(following), prompt.length, specs);
      if (policy === DENSE) dense.predictions = predictions;
      result.scored = compare(predictions, dense.predictions);
      if (!answers) result.kv = kv;
    }
    return result.kv
      ? result
      : { refused: "Dense gave no reply to score, and the line has no continuation or answer." };
  };

  for (const policy of policies) {
    const result = await measure(policy).catch((error) => ({ refused: asRefusal(error).message }));
    record({ ...origin, policy: policy.label, ...result });
  }
}
