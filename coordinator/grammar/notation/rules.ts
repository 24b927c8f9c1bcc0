import { UserError } from "../../../common/errors.ts";
import { limits } from "../../generation/limits.ts";
import type { Range } from "./ranges.ts";

/** A constraint that cannot be enforced. The message goes on from the name of the request's field. */
export class ConstraintError extends UserError {}

/** No value fits. Among alternatives, such a one is just left out. */
export class UnsatisfiableError extends ConstraintError {}

/** A grammar as the engine's thread takes it. */
export interface GrammarSource {
  ebnf: string;
  /** By probe: how many characters the JSON string that it marks may have. */
  stringLengths: Range[];
}

export const EMPTY = '""';

/** Collects a grammar in XGrammar's EBNF, and stops the work once it is too large. */
export class Rules {
  readonly stringLengths: Range[] = [];
  private readonly lines: string[] = [];
  private names = 0;
  private spent = 0;
  private letterPlaces = 0;

  /** For a rule that must be mentioned before it is defined. */
  name(): string {
    return `r${this.names++}`;
  }

  define(alternatives: readonly string[], name = this.name()): string {
    const line = `${name} ::= ${alternatives.join(" | ")}`;
    this.spend(line.length);
    this.lines.push(line);
    return name;
  }

  /** In bytes of grammar, or work that is worth as much. */
  spend(amount: number): void {
    this.spent += amount;
    if (this.spent <= limits.grammarBytes) return;
    throw new ConstraintError(`is too complex: its grammar would pass the limit of ${limits.grammarBytes} bytes`);
  }

  /** At a place where any word may come, compiling must try most of the vocabulary. */
  countLetterPlace(): void {
    if (++this.letterPlaces <= limits.letterPlaces) return;
    throw new ConstraintError(
      `is too complex: more than ${limits.letterPlaces} places take any letter. Use * or + in place of a long counted repeat`,
    );
  }

  finish(root: string): GrammarSource {
    this.define([root], "root");
    return { ebnf: this.lines.join("\n"), stringLengths: this.stringLengths };
  }
}
