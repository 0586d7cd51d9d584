#pragma once

#include <napi.h>

namespace prereg {

// Exports `pmix`, which lib/mpi/pmi/pmix-launcher.ts describes.
void ExportPmix(Napi::Env env, Napi::Object exports);

}  // namespace prereg
