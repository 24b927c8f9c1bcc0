/** What a lossless conversion is scored on when it is given no text. */
export const SAMPLE_PASSAGE = `The ferry left the harbour at ten past six, before the bakery had opened. There were \
fourteen people on board, two bicycles and a crate of hens. For the first half hour the water was flat and grey, and \
most of the passengers slept. Then the boat rounded the lighthouse, the wind found it, and the hens began to complain.

The island has one road, one school and about three hundred inhabitants. In winter the ferry comes twice a week, if the \
weather allows, so everyone keeps a list of what to fetch from the mainland: flour, batteries, rope, a part for the \
pump. Nobody writes a name on the list. The man who runs the shop knows each of them by their handwriting.

"How long are you staying?" the captain asked, as the pier came into sight.

"Until the roof is mended," said the woman with the ladder. "A week, perhaps. It depends on what I find under the tiles."`;
