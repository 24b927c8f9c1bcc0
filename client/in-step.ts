// Compiles only while the client's declarations have the fields of the contract, and its errors are as declared.
import type * as wire from "../proto/generated/headshard/v1/inference.ts";
import type * as errors from "./errors.js";
import type * as declared from "./index.js";

/** The dotted name of every field, to any depth. */
type Paths<Value> = Value extends readonly (infer Item)[]
  ? Paths<Item>
  : Value extends object
    ? { [Name in keyof Value & string]-?: Name | `${Name}.${Paths<Value[Name]>}` }[keyof Value & string]
    : never;

type Unmatched<One, Other> = Exclude<Paths<One>, Paths<Other>> | Exclude<Paths<Other>, Paths<One>>;
type None<Names extends never> = Names;
type Fits<Actual extends Declared, Declared> = Actual;

export type InStep = [
  None<Unmatched<declared.GenerateRequest, wire.GenerateRequest>>,
  None<Unmatched<declared.GenerateResponse, wire.GenerateResponse>>,
  None<Unmatched<declared.TokenizeRequest, wire.TokenizeRequest>>,
  None<Unmatched<declared.TokenizeResponse, wire.TokenizeResponse>>,
  None<Unmatched<declared.DetokenizeRequest, wire.DetokenizeRequest>>,
  None<Unmatched<declared.DetokenizeResponse, wire.DetokenizeResponse>>,
  None<Unmatched<declared.ModelInfoRequest, wire.GetModelInfoRequest>>,
  None<Unmatched<declared.ModelInfo, wire.GetModelInfoResponse>>,
  None<Unmatched<declared.ClusterInfo, wire.GetClusterInfoResponse>>,
  Fits<typeof errors, Omit<typeof declared, "HeadshardClient">>,
];
