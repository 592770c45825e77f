// GPT-2's alphabet: a printable byte stands for itself, and the others take the characters from U+0100 on.
let spare = 0x100;
const CODES = Uint16Array.from({ length: 256 }, (_, byte) =>
  (byte > 0x20 && byte < 0x7f) || (byte > 0xa0 && byte !== 0xad) ? byte : spare++,
);
const BYTES = Uint8Array.from({ length: spare }, (_, code) => CODES.indexOf(code));

/** Below this length, allocating buffers costs more than appending. */
const SHORT_TEXT = 64;

/** One character for each byte of the text's UTF-8. */
export function spellBytes(text: string): string {
  if (text.length < SHORT_TEXT) {
    let spelt = '';
    for (const byte of Buffer.from(text)) spelt += String.fromCharCode(CODES[byte]!);
    return spelt;
  }
  const codes = new Uint16Array(Buffer.from(text));
  for (let i = 0; i < codes.length; i++) codes[i] = CODES[codes[i]!]!;
  return Buffer.from(codes.buffer).toString('utf16le');
}

export function bytesSpeltBy(token: string): Uint8Array {
  const bytes = new Uint8Array(token.length);
  for (let i = 0; i < token.length; i++) bytes[i] = BYTES[token.charCodeAt(i)] ?? 0;
  return bytes;
}

export function characterOf(byte: number): string {
  return String.fromCharCode(CODES[byte]!);
}
