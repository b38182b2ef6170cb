/** A regular expression that was written for Go. It takes Go's spellings of a named group and of leading flags. */
export function goPattern(text: string): RegExp {
  const [leading = '', flags] = /^\(\?([ims]+)\)/.exec(text) ?? [];
  if (/\[:\w+:\]|\\[AzQpP]/.test(text))
    throw new Error('It uses syntax that JavaScript reads differently from Go.');
  return new RegExp(text.slice(leading.length).replaceAll('(?P<', '(?<'), flags);
}
