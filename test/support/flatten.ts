/** A call takes only so many arguments. */
const ROWS_PER_CALL = 20_000;

/** `rows.flat()`, which on long rows of numbers is so slow that it would take most of a kernel test's time. */
export function flatten<T>(rows: readonly (readonly T[])[]): T[] {
  let values = Array.of<T>();
  for (let first = 0; first < rows.length; first += ROWS_PER_CALL) {
    values = values.concat(...rows.slice(first, first + ROWS_PER_CALL));
  }
  return values;
}
