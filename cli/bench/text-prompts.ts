const PASSAGE = `The ferry leaves the north pier at a quarter past six, before the bakery on the corner has opened its \
shutters. On weekdays it carries nurses, two teachers and a crate of newspapers; on Saturdays it carries bicycles. The \
crossing takes forty minutes in calm weather and nearly an hour when the wind comes from the west. Passengers who know \
this sit on the left, away from the spray, and bring their own coffee, because the machine on the lower deck has been \
broken since March. Halfway over, the boat slows to pass a line of orange buoys that marks the oyster beds. The captain \
sounds the horn once, and a dog on the nearest barge always answers. At the island a single bus waits beside the ticket \
office. It climbs past the school, the quarry and a ruined chapel, then stops for good outside the hospital, where the \
night shift is already standing in the rain with their coats on.`;

/** The reply repeats the prompt, as when a model quotes a document or edits a file. */
export const COPY_PROMPT = `Original:\n${PASSAGE}\n\nExact copy of the original:\nThe ferry leaves the north pier`;

/** The reply shares words with the prompt, so drafts are found, but goes its own way. */
export const OPEN_PROMPT = `${PASSAGE}\n\nThat winter, something happened on the island that nobody expected. One`;
