# Not published: `npm ci` compiles any dependency that has this file, whatever its "gypfile" says.
{'includes': ['native/addons.gypi']}
