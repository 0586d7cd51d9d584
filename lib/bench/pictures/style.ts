import { markup } from './markup.js';

export const STYLE = markup`
body { max-width: 60rem; margin: 0 auto; padding: 1rem; font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; overflow-wrap: anywhere }
h1, h2 { line-height: 1.25 }
h2 { margin-top: 2.5rem; padding-top: 1rem; border-top: 1px solid #ccc }
h3 { margin: 0; font-size: 1rem }
code { font-size: .875em }
pre { overflow-x: auto; padding: .75rem; background: #f5f5f5; font-size: .8125rem }
summary { cursor: pointer; padding: .5rem 0 }
svg { display: block; max-width: 100%; height: auto; margin: 1rem auto }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .25rem 1rem }
dt { color: #555 }
dd { margin: 0 }
ul { padding-left: 1.25rem }
.warning { padding: .75rem; border-left: 4px solid #a33800; background: #fff3ea }
.beside { display: grid; grid-template-columns: 1fr 1fr; gap: 1rem }
.beside > div { padding: 1rem 1rem .25rem; border: 1px solid #ccc; border-radius: 6px }
.bars { display: grid; grid-template-columns: max-content 1fr max-content; gap: .125rem .5rem; align-items: center; margin-bottom: 1rem; font-size: .8125rem }
.bars i { display: block; height: .75rem; background: #d55e00 }
.bars .ours { background: #0072b2 }
.narrow { display: none }
@media (max-width: 640px) {
  .beside { grid-template-columns: 1fr }
  .wide { display: none }
  .narrow { display: block }
}
`;
