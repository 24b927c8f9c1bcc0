import { type Command, Option } from "commander";
import { CALL_FORMATS, REASONING_FORMATS } from "../../coordinator/text/reply-formats.ts";
import { notBlank } from "./values.ts";

export function addChatFlags(command: Command): Command {
  return command
    .option("--chat-template <template>", "Jinja chat template: a file, or its text", notBlank)
    .addOption(
      new Option(
        "--tool-call-parser <format>",
        "how the model writes tool calls (default: as its template shows)",
      ).choices(Object.keys(CALL_FORMATS)),
    )
    .option("--enable-auto-tool-choice", "refuse to start unless the format of tool calls is known")
    .addOption(
      new Option("--reasoning-parser <format>", "give a reply's think block apart from its content").choices(
        Object.keys(REASONING_FORMATS),
      ),
    );
}
