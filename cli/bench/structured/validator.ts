import { Ajv2020 } from "ajv/dist/2020.js";
import formats from "ajv-formats";
import { messageOf } from "../../../common/errors.ts";

/** Ajv shares no code with the grammars. The function returns what is wrong with a text, if anything is. */
export function validatorOf(schema: object): (text: string) => string | undefined {
  const ajv = new Ajv2020({ strict: false, validateSchema: false, ownProperties: true });
  formats.default(ajv);
  const validate = ajv.compile(schema);
  return (text) => {
    try {
      return validate(JSON.parse(text)) ? undefined : ajv.errorsText(validate.errors);
    } catch (error) {
      return messageOf(error);
    }
  };
}
