import type { Command } from "commander";

/** vLLM's short flags of several letters, which commander cannot declare. */
const SHORT_FLAGS = new Map([
  ["-tp", "--tensor-parallel-size"],
  ["-dp", "--data-parallel-size"],
  ["-dcp", "--decode-context-parallel-size"],
]);

/** Rewrites `-tp` and `--flag_name` as the declared flags, and leaves values and unknown flags as they were typed. */
export function respell(program: Command, args: string[]): string[] {
  const subcommand = program.commands.find((command) => command.name() === args[0]);
  if (subcommand) return [args[0], ...respell(subcommand, args.slice(1))];
  const { options } = program;
  const result = [...args];
  for (let index = 0; index < args.length && args[index] !== "--"; index++) {
    const [typed, ...value] = args[index].split("=");
    const flag = SHORT_FLAGS.get(typed) ?? typed.replaceAll("_", "-");
    const option = options.find(({ long, short }) => flag === long || flag === short);
    if (!option) continue;
    result[index] = [flag, ...value].join("=");
    if (option.required && value.length === 0) index++;
  }
  return result;
}
