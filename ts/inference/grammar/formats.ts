// A pattern for each `format` of a string. Each matches the usual spellings, and nothing that the format forbids.

const DAY = '(0[1-9]|1\\d|2[0-8])';
const BY_FOUR = '(0[48]|[2468][048]|[13579][26])';
const MONTH_AND_DAY = `((0[1-9]|1[0-2])-${DAY}|(0[13-9]|1[0-2])-(29|30)|(0[13578]|1[02])-31)`;
const DATE = `(\\d{4}-${MONTH_AND_DAY}|(\\d\\d${BY_FOUR}|${BY_FOUR}00)-02-29)`;
const CLOCK = '([01]\\d|2[0-3]):[0-5]\\d';
const TIME = `${CLOCK}:[0-5]\\d(\\.\\d{1,9})?(Z|[+-]${CLOCK})`;
const DURATION_TIME = 'T(\\d+H(\\d+M(\\d+S)?)?|\\d+M(\\d+S)?|\\d+S)';
const DURATION_DATE = '(\\d+Y(\\d+M(\\d+D)?)?|\\d+M(\\d+D)?|\\d+D)';
const LABEL = '[a-zA-Z\\d]([a-zA-Z\\d-]{0,38}[a-zA-Z\\d])?';
const ATOM = '[\\w+-]{1,30}';
const OCTET = '(25[0-5]|2[0-4]\\d|1\\d\\d|[1-9]?\\d)';
const HEX = '[\\da-fA-F]';
const BASE64 = '[a-zA-Z\\d+/]';
const GROUP = `${HEX}{1,4}`;
const groups = (most: number): string => (most === 0 ? '' : `(${GROUP}(:${GROUP}){0,${most - 1}})?`);
const URI_CHARACTER = `([\\w.~!$&'()*+,;=:@-]|%${HEX}{2})`;
const PATH = `(/${URI_CHARACTER}*)*`;
const QUERY = `(\\?(${URI_CHARACTER}|[/?])*)?(#(${URI_CHARACTER}|[/?])*)?`;
const URI = `[a-z][a-z\\d+.-]{0,30}:(//${LABEL}(\\.${LABEL}){0,5}(:\\d{1,5})?|${URI_CHARACTER}+)${PATH}${QUERY}`;
const URI_REFERENCE = `${URI}|(/?[\\w.~-]+${PATH}|/)?${QUERY}`;
const EMAIL = `${ATOM}(\\.${ATOM}){0,3}@${LABEL}(\\.${LABEL}){1,4}`;
const HOSTNAME = `${LABEL}(\\.${LABEL}){0,5}`;

export const FORMATS = new Map<string, string>([
  ['date', DATE],
  ['time', TIME],
  ['date-time', `${DATE}T${TIME}`],
  ['duration', `P(${DURATION_DATE}(${DURATION_TIME})?|${DURATION_TIME}|\\d+W)`],
  ['email', EMAIL],
  ['idn-email', EMAIL],
  ['hostname', HOSTNAME],
  ['idn-hostname', HOSTNAME],
  ['ipv4', `${OCTET}(\\.${OCTET}){3}`],
  [
    'ipv6',
    [`${GROUP}(:${GROUP}){7}`, ...[...Array(8).keys()].map((n) => `${groups(n)}::${groups(7 - n)}`)].join(
      '|',
    ),
  ],
  ['uuid', `${HEX}{8}(-${HEX}{4}){3}-${HEX}{12}`],
  ['uri', URI],
  ['iri', URI],
  ['url', `https?://([a-z][a-z\\d]*(-[a-z\\d]+)*\\.){1,4}[a-z]{2,12}(/${URI_CHARACTER}*${PATH}${QUERY})?`],
  ['byte', `(${BASE64}{4})*(${BASE64}{2}==|${BASE64}{3}=)?`],
  ['uri-reference', URI_REFERENCE],
  ['iri-reference', URI_REFERENCE],
  ['json-pointer', '(/([^~/]|~[01])*)*'],
]);
