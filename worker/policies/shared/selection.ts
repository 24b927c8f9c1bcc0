export function range(start: number, end: number): Int32Array {
  const indices = new Int32Array(Math.max(0, end - start));
  for (let place = 0; place < indices.length; place++) indices[place] = start + place;
  return indices;
}

export function joined(parts: readonly ArrayLike<number>[]): Int32Array {
  const whole = new Int32Array(parts.reduce((sum, { length }) => sum + length, 0));
  let end = 0;
  for (const part of parts) {
    whole.set(part, end);
    end += part.length;
  }
  return whole;
}

export function appended(earlier: Float32Array | undefined, later: Float32Array): Float32Array {
  const whole = new Float32Array((earlier?.length ?? 0) + later.length);
  whole.set(earlier ?? []);
  whole.set(later, whole.length - later.length);
  return whole;
}

/** The places of the `count` highest scores, in ascending order. A score that is not a number is the lowest. */
export function best(scores: Float32Array, count: number, ties: "later" | "earlier" = "later"): Int32Array {
  if (count >= scores.length) return range(0, scores.length);
  const chosen = new Int32Array(Math.max(count, 0));
  if (count <= 0) return chosen;
  const values = scores.slice();
  for (let place = 0; place < values.length; place++) if (Number.isNaN(values[place])) values[place] = -Infinity;
  const sorted = values.slice().sort();
  const cut = sorted[scores.length - count];
  const tiesKept = sorted.lastIndexOf(cut) + 1 - (scores.length - count);
  const firstTieKept = ties === "later" ? scores.length - count - sorted.indexOf(cut) : 0;
  for (let place = 0, found = 0, tie = -firstTieKept; found < count; place++) {
    if (values[place] > cut || (values[place] === cut && tie++ >= 0 && tie <= tiesKept)) chosen[found++] = place;
  }
  return chosen;
}

/** `count` of a list's entries: the newest `recent`, and the best of the others. */
export function bestAndRecent(scores: Float32Array, count: number, recent: number): Int32Array {
  const older = scores.length - recent;
  return joined([best(scores.subarray(0, older), count - recent), range(older, scores.length)]);
}

/** Over `kernel` neighbours, with zeros beyond the ends. Scores are not negative. */
export function pooled(scores: Float32Array, kernel: number, pooling: "max" | "mean"): Float32Array {
  const reach = (kernel - 1) / 2;
  const result = new Float32Array(scores.length);
  for (let place = 0; place < scores.length; place++) {
    const end = Math.min(scores.length, place + reach + 1);
    let value = 0;
    for (let other = Math.max(0, place - reach); other < end; other++) {
      if (pooling === "mean") value += scores[other] / kernel;
      else if (scores[other] > value) value = scores[other];
    }
    result[place] = value;
  }
  return result;
}

export function picked(values: Float32Array, places: Int32Array): Float32Array {
  const result = new Float32Array(places.length);
  for (let index = 0; index < places.length; index++) result[index] = values[places[index]];
  return result;
}
