/** Gives decoded messages the shapes of the types in `generated/`. */
export const MESSAGE_SHAPES = { longs: String, enums: String, defaults: true };
