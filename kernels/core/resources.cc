#include "core/resources.h"

#include "core/arithmetic.h"
#include "core/check.h"

namespace headshard {

// Keeps every product of two sizes far from overflow.
constexpr int kMaxMatrixSide = 1 << 24;

int Resources::createBuffer(ElementType type, size_t length) {
  buffers_.push_back({backend_.allocate(length * bytesOf(type)), type, length});
  return buffers_.size() - 1;
}

void Resources::resizeBuffer(int id, size_t length) {
  const ElementType type = buffer(id).type;
  buffers_[id] = {backend_.allocate(length * bytesOf(type)), type, length};
}

const Buffer& Resources::buffer(int id) const {
  check(static_cast<size_t>(id) < buffers_.size(), "no such buffer");
  return buffers_[id];
}

void Resources::write(int id, std::span<const std::byte> source) {
  check(source.size() <= buffer(id).bytes(), "the data is larger than the buffer");
  backend_.write(buffer(id).memory->data(), source);
}

void Resources::read(int id, std::span<std::byte> target) {
  check(target.size() <= buffer(id).bytes(), "the buffer is smaller than the read");
  backend_.read(buffer(id).memory->data(), target);
}

int Resources::createMatrix(const MatrixShape& shape) {
  check(shape.rows > 0 && shape.rows <= kMaxMatrixSide && shape.columns > 0 && shape.columns <= kMaxMatrixSide,
        "the size of the matrix is out of range");
  check(shape.skippedColumns >= 0 && shape.skippedColumns < storedBlock(shape.type).values,
        "the skipped columns must lie in the first block");
  matrices_.push_back(backend_.createMatrix(shape));
  return matrices_.size() - 1;
}

const Matrix& Resources::matrix(int id) const {
  check(static_cast<size_t>(id) < matrices_.size(), "no such matrix");
  return *matrices_[id];
}

void Resources::fillMatrix(int id, int firstRow, int rowCount, std::span<const std::byte> stored, size_t rowStride) {
  const MatrixShape& shape = matrix(id).shape;
  const StoredBlock& block = storedBlock(shape.type);
  const size_t rowBytes =
      static_cast<size_t>(divideUp(shape.skippedColumns + shape.columns, block.values)) * block.bytes;
  check(firstRow >= 0 && rowCount > 0 && rowCount <= shape.rows - firstRow, "the rows lie outside the matrix");
  check(rowStride <= UINT32_MAX && (rowCount - 1) * rowStride + rowBytes <= stored.size(),
        "the data is shorter than the rows it should hold");
  backend_.fillMatrix(*matrices_[id], firstRow, rowCount, stored.data(), rowStride);
}

}  // namespace headshard
