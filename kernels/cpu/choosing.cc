#include "cpu/choosing.h"

#include "core/check.h"

namespace headshard::cpu {
namespace {

void widenBounds(const float* values, int count, float* __restrict least, float* __restrict most) {
  for (int column = 0; column < count; ++column) {
    least[column] = values[column] < least[column] ? values[column] : least[column];
    most[column] = values[column] > most[column] ? values[column] : most[column];
  }
}

std::span<const int32_t> placesOf(const WeightPooling& pooling, int unit) {
  const PlacesRecord& record = pooling.places[unit];
  return {pooling.words.data + record.offset, static_cast<size_t>(std::min(record.count, pooling.pages()))};
}

// Cuts some rows of every unit, from `firstColumn` on, into tiles of about equal width.
void addTiles(const View& outputs, int firstRow, int endRow, int firstColumn, std::vector<ForecastTile>& tiles) {
  const int columns = outputs.width - firstColumn;
  if (columns <= 0) return;
  const int step = roundUp(divideUp(columns, divideUp(columns, kForecastColumns)), kMaxLanes);
  for (int unit = 0; unit < outputs.heads; ++unit) {
    for (int row = firstRow; row < endRow; row += kForecastRows) {
      for (int column = firstColumn; column < outputs.width; column += step)
        tiles.push_back(
            {unit, row, std::min(row + kForecastRows, endRow), {column, std::min(step, outputs.width - column)}});
    }
  }
}

}  // namespace

void boundRows(Context& context, const View& source, const View& least, const View& most) {
  context.forEachRow(source.heads, static_cast<size_t>(source.rows) * source.width, [&](int head, int) {
    std::copy_n(source.at(0, head), source.width, least.at(0, head));
    std::copy_n(source.at(0, head), source.width, most.at(0, head));
    for (int row = 1; row < source.rows; ++row)
      widenBounds(source.at(row, head), source.width, least.at(0, head), most.at(0, head));
  });
}

void chooseLargest(Context& context, const LargestChoice& choice) {
  // A copy, which the results cannot overwrite once it has been checked.
  const std::vector<LargestJob> jobs(choice.jobs, choice.jobs + choice.jobCount);
  for (const LargestJob& job : jobs) {
    check(job.fits(choice.scores), "a job does not fit the scores");
    check(job.fits(choice.words), "a job points outside its buffer");
  }
  context.reserveThreadScratch(selectionBytes(choice.scores.width));
  context.forEachRow(jobs.size(), choice.scores.width, [&](int index, int thread) {
    const LargestJob& job = jobs[index];
    if (job.count == 0) return;
    int32_t* const words = choice.words.data;
    const int32_t* chosen = context.form.selectLargest(choice.scores.at(0, job.head) + job.start, job.end - job.start,
                                                       job.count, job.laterWinsTies, context.threadScratch(thread));
    for (int place = 0; place < job.count; ++place) words[job.indicesOffset + place] = job.start + chosen[place];
    for (int place = 0; job.sourceOffset != -1 && place < job.count; ++place)
      words[job.targetOffset + place] = words[job.sourceOffset + job.start + chosen[place]];
  });
}

void poolWeights(Context& context, const WeightPooling& pooling) {
  const View &weights = pooling.weights, &target = pooling.target;
  for (int unit = 0; pooling.places && unit < target.heads; ++unit) {
    const PlacesRecord& record = pooling.places[unit];
    check(pooling.words.holds(record.offset, record.count), "a unit's places lie outside their buffer");
    for (const int column : placesOf(pooling, unit)) check(column >= 0 && column < target.width, "no such column");
  }
  const size_t unitValues = static_cast<size_t>(pooling.group()) * weights.width;
  context.reserveThreadScratch(sizeof(float) * pooling.pages());
  context.forEachRow(target.rows * target.heads, unitValues, [&](int index, int thread) {
    const int row = index / target.heads, unit = index % target.heads;
    float* pooled = reinterpret_cast<float*>(context.threadScratch(thread));
    const View group{weights.at(row, unit * pooling.group()), 0, weights.headStride, 1, pooling.group(), weights.width};
    context.form.poolPages(group, pooling.pageEntries, pooled);
    float* columns = target.at(row, unit);
    std::fill_n(columns, target.width, 0.0f);
    if (pooling.places) {
      for (const int column : placesOf(pooling, unit)) columns[column] = *pooled++;
    } else {
      std::copy_n(pooled, pooling.pages(), columns);
    }
  });
}

void scoreBlocks(Context& context, const BlockScoring& scoring) {
  const View& target = scoring.target;
  const size_t unitValues = static_cast<size_t>(scoring.group()) * scoring.weights.width;
  context.forEachRow(target.rows * target.heads, unitValues, [&](int index, int) {
    const int row = index / target.heads, unit = index % target.heads;
    for (int block = 0, page = 0; page < target.width; ++block) {
      const int pages = std::min(scoring.pagesPerBlock, target.width - page);
      std::fill_n(target.at(row, unit) + page, pages, scoring.scoreOf(row, unit, block));
      page += pages;
    }
  });
}

void forecast(Context& context, const Forecast& forecast) {
  const View& outputs = forecast.outputs;
  const int middle = std::min(Forecast::kStaleFirstRows, outputs.rows);
  const int last = std::max(outputs.rows - Forecast::kStaleLastRows, middle);
  std::vector<ForecastTile> tiles;
  addTiles(outputs, last, outputs.rows, 0, tiles);
  addTiles(outputs, 0, middle, 0, tiles);
  addTiles(outputs, middle, last, forecast.staleFrom, tiles);
  context.reserveThreadScratch(forecastScratchBytes(forecast.first.outputs));
  context.pool.forEach(tiles.size(), [&](int index, int thread) {
    context.form.forecast(forecast, tiles[index], context.threadScratch(thread));
  });
}

}  // namespace headshard::cpu
