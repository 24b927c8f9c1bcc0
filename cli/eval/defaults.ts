// Apart from policies.ts, so that printing help loads no method.
export const DEFAULT_POLICIES = ["streaming", "snapkv"];
export const DEFAULT_BUDGETS = [0.5, 0.25];
