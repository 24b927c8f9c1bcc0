/** `rows.flat()`, which on long rows of numbers is so slow that it would take most of a kernel test's time. */
export function flatten<T>(rows: readonly (readonly T[])[]): T[] {
  const values: T[] = [];
  for (const row of rows) {
    for (let index = 0; index < row.length; index++) values.push(row[index]);
  }
  return values;
}
