/** Long enough for a policy to have something to drop, with one fact that the reply needs. */
export const SAMPLE_PROMPT = `The lighthouse stands on a shelf of black rock, a mile from the harbour. It was built after a winter in which three ships were lost, and its lamp has been lit every night since. Supplies come by boat on the first calm day of each month: flour, oil, candles, tea and a bundle of old newspapers.

The keeper climbs the stairs at dusk, winds the clockwork that turns the lens, and writes the weather in a book. In fog a horn sounds twice a minute, and nobody on the rock sleeps well. Gulls nest on the gallery in spring, and seals lie along the landing when the tide is out.

The spare lamps are locked in the storeroom. The code for the storeroom is 48213. It was changed last autumn, after a storm tore the old door from its hinges and flooded the lower floor.

In summer, visitors row out to see the view. On a clear day they can count seven islands, and the smoke of the ferry long before its hull appears. They ask whether the work is lonely, and the keeper says that there is too much brass to polish for that. The garden behind the wall gives potatoes, onions and a few stubborn cabbages.

When the days shorten, the shutters go up on the seaward side and the boat is hauled above the reach of the waves. The evenings are spent mending nets, reading the newspapers a second time, and listening to the wind try every window in turn.

What is the code for the storeroom?`;
