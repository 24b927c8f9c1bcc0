// The host never sees the indices that lie in device memory. A kernel that finds a bad one skips that work and
// leaves a record, which fails the program when it finishes.
#pragma once

namespace headshard::cuda {

enum class Fault {
  None,
  NoSuchRow,
  NoSuchExpert,
  SequencesOutOfOrder,
  SequenceOutsideBatch,
  RecordOutsideDirectory,
  MalformedRow,
  NegativeLength,
  PageOutsidePool,
  UnequalLengths,
  NoSlot,
  EntriesPastEnd,
  SlotOutsidePool,
  UnequalKeyParts,
  TermsOutside,
  JobOutsideScores,
  JobOutsideBuffer,
  PlacesOutside,
  NoSuchColumn,
  NoSuchCluster,
  RowsLeftOut,
  UnequalLists,
  RowsOffBlock,
  TooFewColumns,
  RunsOutOfOrder,
  RunOutsideBatch,
  PositionOutOfRange,
  SlotOutsideStates,
  SharedSlot,
  RunsUnlikeSequences,
  MalformedRanking,
  NothingToOffer,
  ScoredTokenOutside,
  TooManyLogprobs,
  SamplingValueOutOfRange,
  AdjustmentsOutside,
  AdjustedTokenOutside,
};

// In the order of Fault, and in the CPU's words.
inline constexpr const char* kFaultTexts[] = {
    "",
    "no such row",
    "no such expert",
    "the sequences do not follow one another",
    "a sequence lies outside the batch",
    "a record lies outside the page directory",
    "a row is malformed",
    "a page list has a negative length",
    "a page lies outside the pool",
    "a head's keys and values differ in length",
    "a row has no slot in its page list",
    "the entries run past the end of their list",
    "a slot lies outside the pool",
    "the parts of a head's keys differ in length",
    "a mix's terms lie outside their buffer",
    "a job does not fit the scores",
    "a job points outside its buffer",
    "a unit's places lie outside their buffer",
    "no such column",
    "no such cluster",
    "the sequence must have all the rows",
    "the lists differ in length",
    "the rows do not begin on a block",
    "a view has too few columns for the entries",
    "the runs do not follow one another",
    "a run lies outside the batch",
    "a position is out of range",
    "a run's slot lies outside the states",
    "two runs share a slot",
    "the runs are not the directory's sequences",
    "a slot's ranking is malformed",
    "a row sees no entry to offer",
    "a scored token is outside the vocabulary",
    "too many log-probabilities are asked for",
    "a sampling value is out of range",
    "a row's adjustments lie outside their buffer",
    "an adjusted token is outside the vocabulary",
};

struct FaultRecord {
  int fault;
  // A host address, which kernels only pass along.
  const char* operation;
};

struct Faults {
  FaultRecord* record;
  const char* operation;
};

}  // namespace headshard::cuda
