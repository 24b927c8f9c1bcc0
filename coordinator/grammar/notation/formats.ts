const MONTH_AND_DAY = String.raw`((0[1-9]|1[0-2])-(0[1-9]|1\d|2[0-8])|(0[13-9]|1[0-2])-(29|30)|(0[13578]|1[02])-31)`;
const LEAP_YEAR = String.raw`(\d\d(0[48]|[2468][048]|[13579][26])|([02468][048]|[13579][26])00)`;
const DATE = String.raw`(\d{4}-${MONTH_AND_DAY}|${LEAP_YEAR}-02-29)`;
const TIME = String.raw`([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d{1,6})?(Z|[+-]([01]\d|2[0-3]):[0-5]\d)`;
const OCTET = String.raw`(25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)`;
const LABEL = "[a-z0-9]+(-[a-z0-9]+)?";
const DOMAIN = String.raw`(${LABEL}\.){1,3}[a-z]+`;
const URL = String.raw`https?://${DOMAIN}(/[\w.~/-]*)?(\?[\w.~=&+-]*)?`;
const CLOCK = String.raw`T(\d{1,4}H(\d{1,4}M(\d{1,4}S)?)?|\d{1,4}M(\d{1,4}S)?|\d{1,4}S)`;

/** For each string format, a pattern that matches only valid values, and the usual ones among them. */
export const FORMATS = new Map([
  ["date", DATE],
  ["time", TIME],
  ["date-time", `${DATE}T${TIME}`],
  [
    "duration",
    String.raw`P(\d{1,4}W|${CLOCK}|(\d{1,4}Y(\d{1,4}M(\d{1,4}D)?)?|\d{1,4}M(\d{1,4}D)?|\d{1,4}D)(${CLOCK})?)`,
  ],
  ["email", String.raw`[\w+-]+(\.[\w+-]+)?@${LABEL}(\.[a-z]+)?\.[a-z]+`],
  ["hostname", String.raw`([a-z0-9][a-z0-9-]{0,14}[a-z0-9]\.){1,2}[a-z]{2,6}`],
  ["ipv4", String.raw`${OCTET}(\.${OCTET}){3}`],
  ["ipv6", "[0-9a-f]{1,4}(:[0-9a-f]{1,4}){7}"],
  ["uuid", "[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"],
  ["uri", URL],
  ["uri-reference", URL],
]);
