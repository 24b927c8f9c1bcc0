/** What one request may hold, over either protocol. docs/api.md lists these. */
export const limits = {
  requestBytes: 8 * 1024 * 1024,
  /** Lists and objects inside each other, in a JSON body. */
  nesting: 64,
  /** For an HTTP request's headers to arrive, and for the whole of any request. */
  headerSeconds: 20,
  requestSeconds: 300,
  /** For tokenizing alone, unless the model could take a longer prompt. */
  tokenizeBytes: 1024 * 1024,
  detokenizeTokens: 1024 * 1024,
  prompts: 256,
  choicesPerPrompt: 128,
  /** Prompts times `n`. */
  choices: 256,
  messages: 4096,
  tools: 1024,
  stopStrings: 64,
  stopStringLength: 1024,
  stopTokens: 1024,
  logitBiasEntries: 1024,
  topLogprobs: 20,
  /** In either direction. */
  lengthPenalty: 10,
  cacheSaltLength: 1024,
  /** In a report of kept tokens: the tokens of prompt and reply, times the heads of all layers. */
  keptEntries: 4 * 1024 * 1024,
  /** A schema or a list of choices, as JSON without white space. */
  constraintBytes: 64 * 1024,
  patternLength: 4096,
  schemaDepth: 128,
  /** What a constraint becomes, and the places in it that take any letter. */
  grammarBytes: 512 * 1024,
  letterPlaces: 256,
  /** How far past `minItems` an array with `maxItems` may go. */
  countedItems: 256,
  compileSeconds: 30,
  maskSeconds: 10,
  grammarThreads: 8,
  waitingGrammars: 64,
  /** How many times `max_model_len` a prompt may be, under a policy that extends the context. */
  extendedContexts: 16,
} as const;
