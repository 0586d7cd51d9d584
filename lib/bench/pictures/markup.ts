const ENTITIES: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;' };
/** XML has no way to write most of these. */
const UNPRINTABLE = /(?!\n)[\p{Cc}\p{Cs}\ufffe\uffff]/gu;

/** SVG or HTML. Only `markup` makes it, so all other text is escaped on its way in. */
class Markup {
  constructor(readonly source: string) {}
}

export type { Markup };

type Content = Markup | string | number | readonly Content[];

function render(content: Content): string {
  if (content instanceof Markup) return content.source;
  if (typeof content === 'number') return String(Number(content.toFixed(1)));
  if (typeof content !== 'string') return content.map(render).join('\n');
  return content.replace(/[&<>"]/g, (character) => ENTITIES[character]).replace(UNPRINTABLE, '\ufffd');
}

/** A template tag. Numbers are taken as coordinates, and rounded. */
export function markup(parts: TemplateStringsArray, ...contents: Content[]): Markup {
  return new Markup(String.raw({ raw: parts }, ...contents.map(render)));
}
