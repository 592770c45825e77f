// GPT-2's alphabet: a printable byte stands for itself, and the others take the characters from U+0100 on.
let spare = 0x100;
const CODES = Uint16Array.from({ length: 256 }, (_, byte) =>
  (byte > 0x20 && byte < 0x7f) || (byte > 0xa0 && byte !== 0xad) ? byte : spare++,
);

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
