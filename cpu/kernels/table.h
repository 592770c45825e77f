// Gathers the kernels of the instruction set being compiled. Its integer product is included before this.
#pragma once

#include "cpu/kernels/attention.h"
#include "cpu/kernels/codebook.h"
#include "cpu/kernels/elementwise.h"
#include "cpu/kernels/expanded_product.h"
#include "cpu/kernels/grid.h"
#include "cpu/kernels/hadamard.h"
#include "cpu/kernels/lookup.h"
#include "cpu/kernels/minifloat.h"
#include "cpu/kernels/packed_cache.h"
#include "cpu/kernels/prepare_row.h"
#include "cpu/kernels/probes.h"
#include "cpu/kernels/pulses.h"
#include "cpu/kernels/recurrent.h"
#include "cpu/kernels/training.h"
#include "cpu/kernels/trellis_search.h"
#include "cpu/kernels/triangular.h"

LOWBIT_BEGIN_ISA

// Evaluated by the compiler, so that no code of this instruction set runs before the processor has been checked.
constexpr Kernels tableWith(void (*product)(const PackedProduct&), const CoarseKernels* coarse = nullptr,
                            const WrappingKernels* wrapping = nullptr) noexcept {
  return {
      .name = kName,
      .lanes = kLanes,
      .floatTileRows = kFloatTileRows,
      .wrapping = wrapping,
      .coarse = coarse,
      .integerProduct = product,
      .expandedProduct = expandedProduct,
      .floatProduct = panelProduct<float>,
      .halfProduct = panelProduct<Half>,
      .bfloatProduct = panelProduct<Bfloat>,
      .widenFloats = widenFloats,
      .packPanels = packColumns<kPanelRows>,
      .packTiles = packColumns<kFloatTileRows>,
      .expandPanel = expandPanel,
      .fillTable = fillTable,
      .addLookups = addLookups,
      .addTransposed = addTransposed,
      .transform = transform,
      .transformInReverse = transformInReverse,
      .mixColumns = paleyByMatrix,
      .prepareSlabs = prepareSlabs,
      .prepareRow = prepareRow,
      .roundValues = roundValues,
      .normalize = normalize,
      .activate = activate,
      .clampedGate = clampedGate,
      .convolve = convolve,
      .deltaRule = deltaRule,
      .rotate = rotate,
      .storeHalves = storeHalves,
      .packKey = packKey,
      .packValue = packValue,
      .scorePackedKeys = scorePackedKeys,
      .addPackedValues = addPackedValues,
      .softmaxTile = softmaxTile,
      .combine = combine,
      .multiply = multiply,
      .largestMagnitude = largestMagnitude,
      .largest = largest,
      .exponentials = exponentials,
      .tallyFrom = tallyFrom,
      .dot = dot,
      .columnMagnitudes = columnMagnitudes,
      .columnDots = columnDots,
      .solveTriangular = solveTriangular,
      .searchGrid = searchGrid,
      .snapScales = snapScales,
      .roundToGrid = roundToGrid,
      .roundToCodebooks = roundToCodebooks,
      .searchPulses = searchPulses,
      .searchTrellis = searchTrellis,
      .labelPoints = labelPoints,
      .activationGradient = activationGradient,
      .measureRow = measureRow,
      .roundRow = roundRow,
      .encodeMinifloats = encodeMinifloats,
      .decodeMinifloats = decodeMinifloats,
      .readMemory = readMemory,
      .spinIntegers = spinIntegers,
      .spinFloats = spinFloats,
  };
}

LOWBIT_END_ISA
